#include "heart_rate_service.h"

#if SM_BLE

#include "../ports/bluetooth.h"
#include "../ports/port.h"
#include "instance.h"
#include "sensor_facts.h"

#if !SM_STREAMS || !(SM_FINDS_BEATS || SM_TRACKS_RATE)
#error "This model gives no live heart rate to send. Set SM_BLE to 0."
#endif

/* The flags that head a Heart Rate Measurement. The rate and the intervals follow, least significant byte first. */
enum { RATE_IS_16_BITS = 0x01, CONTACT_DETECTED = 0x02, CONTACT_SUPPORTED = 0x04, HAS_INTERVALS = 0x10 };

#define INTERVAL_STEPS_A_SECOND 1024
#define MOST_INTERVALS ((SM_BLUETOOTH_BYTES - 3) / 2) /* after the flags and the widest rate */
#define NO_CONTACT_MICROS 1000000u
#define KNOWS_CONTACT (!SM_SENSOR_ANALOG)
#define LONGEST_NAME 29 /* what a scan response holds */

static bool is_on;
static uint32_t last_sent_micros;

static struct {
  bool lacks_contact;
  uint16_t bpm;
  uint32_t interval_count;
  uint16_t intervals[MOST_INTERVALS];
} unsent;

void sm_heart_rate_service_start(void) {
  static char name[LONGEST_NAME + 1];
  for (uint32_t index = 0; index < LONGEST_NAME && SM_MODEL_NAME[index]; index++) {
    const unsigned char letter = (unsigned char)SM_MODEL_NAME[index];
    name[index] = letter >= ' ' && letter <= '~' ? (char)letter : '_'; /* so that no character is cut in two */
  }
  is_on = sm_bluetooth_start(name);
}

const char *sm_heart_rate_service_state(void) {
  return is_on ? "on" : "failed";
}

/* A slow model gives several seconds at once. If their intervals overfill a measurement, the oldest go. */
static void keep_interval(float seconds) {
  if (unsent.interval_count == MOST_INTERVALS) {
    unsent.interval_count--;
    __builtin_memmove(unsent.intervals, unsent.intervals + 1, unsent.interval_count * sizeof *unsent.intervals);
  }
  unsent.intervals[unsent.interval_count++] = (uint16_t)sm_round(seconds * INTERVAL_STEPS_A_SECOND);
}

void sm_heart_rate_service_put(float bpm) {
  unsent.lacks_contact = false;
  unsent.bpm = (uint16_t)sm_round(bpm);
  if (!unsent.bpm) {
    unsent.interval_count = 0;
    return;
  }
  float seconds[MOST_INTERVALS];
  const uint32_t count = sm_beats_last_intervals(&sm_instance.beats, bpm, seconds, MOST_INTERVALS);
  for (uint32_t index = 0; index < count; index++) {
    keep_interval(seconds[index]);
  }
}

void sm_heart_rate_service_no_signal(void) {
  unsent.lacks_contact = KNOWS_CONTACT;
  unsent.bpm = 0;
  unsent.interval_count = 0;
}

static uint8_t *append_u16(uint8_t *end, uint16_t value) {
  *end++ = (uint8_t)value;
  *end++ = (uint8_t)(value >> 8);
  return end;
}

static void send_measurement(void) {
  uint8_t bytes[SM_BLUETOOTH_BYTES];
  uint8_t *end = bytes + 1;
  uint8_t flags = 0;
  if (KNOWS_CONTACT) {
    flags |= unsent.lacks_contact ? CONTACT_SUPPORTED : CONTACT_SUPPORTED | CONTACT_DETECTED;
  }
  if (unsent.bpm > UINT8_MAX) {
    flags |= RATE_IS_16_BITS;
    end = append_u16(end, unsent.bpm);
  } else {
    *end++ = (uint8_t)unsent.bpm;
  }
  for (uint32_t index = 0; index < unsent.interval_count; index++) {
    flags |= HAS_INTERVALS;
    end = append_u16(end, unsent.intervals[index]);
  }
  bytes[0] = flags;
  sm_bluetooth_notify(bytes, (uint32_t)(end - bytes));
  last_sent_micros = sm_port_micros();
}

/* A measurement cannot leave out its rate. So nothing is sent while that is unknown, except to say "no contact". */
void sm_heart_rate_service_poll(void) {
  if (!is_on) {
    return;
  }
  sm_bluetooth_poll();
  if (unsent.bpm || (unsent.lacks_contact && sm_port_micros() - last_sent_micros >= NO_CONTACT_MICROS)) {
    send_measurement();
  }
  __builtin_memset(&unsent, 0, sizeof unsent);
}

#endif

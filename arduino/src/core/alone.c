#include "alone.h"

#include "../model/signal_constants.h"
#include "../ports/port.h"
#include "float_math.h"
#include "link.h"
#include "model.h"
#include "sensor.h"
#include "stream.h"

#define NOTICE_MICROS 2000000u

static uint32_t last_notice_micros;

static void print(const char *text) { sm_port_write((const uint8_t *)text, sm_text_length(text)); }

#if SM_STREAMS

/* The plotter has one axis, so the verdicts are drawn as high as the signal's recent peaks. */
#define PEAK_DECAY (1 - 0.2f / SM_RATE_HZ)
#define BLINK_MICROS 500000u

/* Running normalisation leaves values near 1, which one decimal would blur and the heart rate would dwarf. */
#define SIGNAL_GAIN (SM_RUNNING ? 100.0f : 1.0f)

static sm_led led;
static float newest_bpm;

static char *append_field(char *end, const char *label, float value) {
  while (*label) *end++ = *label++;
  int32_t tenths = sm_clamp(sm_round(10 * value), -INT32_MAX, INT32_MAX);
  if (tenths < 0) *end++ = '-';
  uint32_t rest = (uint32_t)(tenths < 0 ? -tenths : tenths), place = 10;
  while (rest / place >= 10) place *= 10;
  for (; place; place /= 10) {
    if (place == 1) *end++ = '.';
    *end++ = (char)('0' + rest / place % 10);
  }
  return end;
}

static void show(float value, sm_verdict verdict) {
  static float peak;
  if (verdict >= SM_NO_SIGNAL) newest_bpm = 0;
  peak *= PEAK_DECAY;
  if (value > peak) peak = value;
  float height = peak > 1 ? peak : 1;

  char line[112];
  char *end = append_field(line, "signal:", value);
  end = append_field(end, ",artifact:", verdict == SM_ARTIFACT ? height : 0);
  end = append_field(end, ",no_signal:", verdict == SM_NO_SIGNAL ? height : 0);
  end = append_field(end, ",heart_rate:", newest_bpm);
  *end++ = '\n';
  sm_port_write((const uint8_t *)line, (uint32_t)(end - line));

  sm_led wanted = verdict == SM_CLEAN ? SM_LED_CLEAN : verdict == SM_ARTIFACT ? SM_LED_ARTIFACT : SM_LED_NO_SIGNAL;
  if (verdict == SM_NO_VERDICT_YET && sm_port_micros() / BLINK_MICROS % 2) wanted = SM_LED_OFF;
  if (wanted != led) sm_port_led(led = wanted);
}

static void show_prepared(uint32_t run, uint32_t index, float value, sm_verdict newest) {
  (void)run;
  (void)index;
  show(SIGNAL_GAIN * value, newest);
}

static void show_no_signal(uint32_t count) {
  (void)count;
  show(0, SM_NO_SIGNAL);
}

static void keep_heart_rate(uint32_t end, float bpm) {
  (void)end;
  newest_bpm = bpm;
}

static const sm_stream_output to_plotter = {
    .path = {.prepared = show_prepared, .no_signal = show_no_signal, .heart_rate = keep_heart_rate},
};

static const char *stream_trouble(void) {
  if (sm_stream_fault()) return sm_stream_fault();
  return sm_sensor_current_state() == SM_SENSOR_READY ? 0 : "No MAX30102 answers. Check its power, SDA and SCL.";
}

#endif

void sm_alone_start(void) {
  last_notice_micros = sm_port_micros() - NOTICE_MICROS;
#if SM_STREAMS
  led = SM_LED_OFF;
  if (!sm_model_fault()) sm_stream_start(&to_plotter);
#endif
}

void sm_alone_poll(void) {
  if (sm_port_micros() - last_notice_micros < NOTICE_MICROS) return;
  last_notice_micros = sm_port_micros();
  const char *trouble = sm_model_fault();
#if SM_STREAMS
  if (!trouble) trouble = stream_trouble();
  if (!trouble) return;
  led = SM_LED_FAULT;
#endif
  if (trouble) sm_port_led(SM_LED_FAULT);
  print(SM_MODEL_NAME ": ");
  print(trouble ? trouble : "Waiting for `smolk bench`.");
  print("\n");
}

#include "alone.h"

#include "../ports/port.h"
#include "imu.h"
#include "instance.h"
#include "link.h"
#include "plotter.h"
#include "sensor.h"
#include "stream.h"

#define NOTICE_MICROS 2000000u

static uint32_t last_notice_micros;

static void print(const char *text) {
  sm_port_write((const uint8_t *)text, sm_text_length(text));
}

#if SM_STREAMS

static const char *stream_trouble(void) {
  if (sm_stream_fault()) {
    return sm_stream_fault();
  }
  if (sm_sensor_current_state() == SM_SENSOR_READY) {
    return 0;
  }
#if SM_READS_IMU
  if (!*sm_imu_name()) {
    return "No LSM9DS1 or BMI270 answers.";
  }
#endif
  return "No MAX30102 answers. Check its power, SDA and SCL.";
}

#endif

void sm_alone_start(void) {
  last_notice_micros = sm_port_micros() - NOTICE_MICROS;
#if SM_STREAMS
  if (!SM_THE_MODEL->fault) {
    sm_stream_to_plotter();
  }
#endif
}

void sm_alone_poll(void) {
  if (sm_port_micros() - last_notice_micros < NOTICE_MICROS) {
    return;
  }
  last_notice_micros = sm_port_micros();
  const char *trouble = SM_THE_MODEL->fault;
#if SM_STREAMS
  if (!trouble) {
    trouble = stream_trouble();
  }
  if (!trouble) {
    return;
  }
  sm_plotter_forget_led();
#endif
  if (trouble) {
    sm_port_led(SM_LED_FAULT);
  }
  print(SM_MODEL_NAME ": ");
  print(trouble ? trouble : "Waiting for `smolk bench`.");
  print("\n");
}

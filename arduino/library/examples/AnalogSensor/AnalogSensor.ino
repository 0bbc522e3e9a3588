// Prints what the model makes of an analog sensor on A0. Further channels are read from A1 and on.
#ifdef USE_TINYUSB
#include <Adafruit_TinyUSB.h>  // on Adafruit's and Seeed's nRF52 cores, Serial is in this library
#endif
#include <library.h>

sm_state model;
uint32_t nextMicros;
const unsigned long SAMPLE_MICROS = 1000000.0 / SM_SENSOR_HZ + 0.5;

void setup() {
  Serial.begin(115200);
  analogReadResolution(12);
  if (sm_start(&model, NULL, NULL)) {
    Serial.println(sm_fault(&model));
  }
  nextMicros = micros();
}

void loop() {
  const int32_t late = micros() - nextMicros;
  if (late < 0) {
    return;
  }
  const unsigned long missed = late / SAMPLE_MICROS;  // while the model was at work
  nextMicros += (missed + 1) * SAMPLE_MICROS;
  sm_skip(&model, missed);

  float sample[SM_CHANNELS];
  for (int channel = 0; channel < SM_CHANNELS; channel++) {
    sample[channel] = analogRead(A0 + channel);
  }
  if (!sm_push(&model, sample, 1)) {
    return;
  }

  const sm_reading *now = sm_newest(&model);
  Serial.print(sm_label_name(now->label));
  for (int i = 0; i < SM_VALUES; i++) {
    Serial.print(String(", ") + sm_value_name(i) + " " + now->values[i]);
  }
  if (now->heart_rate_bpm > 0) {
    Serial.print(String(", ") + now->heart_rate_bpm + " bpm");
  }
  Serial.println();
}

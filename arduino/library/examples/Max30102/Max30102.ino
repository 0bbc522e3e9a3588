// Prints what the model makes of a MAX30102. Wire its VIN to 3V3, and its GND, SDA and SCL to the board's.
#include <Wire.h>
#include <library.h>

sm_state model;
sm_max30102_driver sensor;

bool readRegisters(uint8_t device, uint8_t reg, uint8_t *bytes, uint32_t count) {
  Wire.beginTransmission(device);
  Wire.write(reg);
  if (Wire.endTransmission(false) != 0) {
    return false;
  }
  const uint32_t received = Wire.requestFrom(device, (size_t)count);
  for (uint32_t i = 0; i < received; i++) {
    bytes[i] = Wire.read();
  }
  return received == count;
}

bool writeRegister(uint8_t device, uint8_t reg, uint8_t value) {
  Wire.beginTransmission(device);
  Wire.write(reg);
  Wire.write(value);
  return Wire.endTransmission() == 0;
}

void setup() {
  Serial.begin(115200);
  Wire.begin();
  Wire.setClock(400000);
  sm_max30102_start(&sensor, readRegisters, writeRegister);
  if (sm_start(&model, &sm_max30102, NULL)) {
    Serial.println(sm_fault(&model));
  }
}

void loop() {
  sm_max30102_batch batch;
  const sm_max30102_status status = sm_max30102_poll(&sensor, micros(), &batch);
  if (sm_push(&model, batch.infrared, batch.count)) {
    const sm_reading *now = sm_newest(&model);
    Serial.println(String(sm_label_name(now->label)) + ", " + now->values[0] + ", " + now->heart_rate_bpm + " bpm");
  }
  sm_skip(&model, batch.lost);
  if (status == SM_MAX30102_MISSING) {
    Serial.println("No MAX30102 answers. Check its wires.");
    delay(1000);
  } else if (batch.lost) {
    Serial.println(String("lost ") + batch.lost + " samples");  // while the model was at work
  }
}

// Prints what the model makes of a MAX30102. Wire its VIN to 3V3, and its GND, SDA and SCL to the board's.
#include <Wire.h>
#include <library.h>

sm_state model;

bool ask(int address, int bytes) {  // for the sensor's registers, which Wire.read() then gives
  Wire.beginTransmission(0x57);
  Wire.write(address);
  return Wire.endTransmission(false) == 0 && Wire.requestFrom(0x57, bytes) == (size_t)bytes;
}

void setup() {
  Serial.begin(115200);
  Wire.begin();
  Wire.setClock(400000);
  // Register and value: averaging, the sample rate, both LEDs at 6 mA, and then red and infrared on.
  const uint8_t settings[][2] = {
      {0x08, SM_MAX30102_FIFO}, {0x0A, SM_MAX30102_SAMPLING}, {0x0C, 31}, {0x0D, 31}, {0x09, 3}};
  for (const uint8_t *setting : settings) {
    Wire.beginTransmission(0x57);
    Wire.write(setting, 2);
    const bool missing = Wire.endTransmission() != 0;
    while (missing) {
      Serial.println("No MAX30102 answers. Check its wires, then reset the board.");
    }
  }
  if (sm_start(&model, &sm_max30102, NULL)) {
    Serial.println(sm_fault(&model));
  }
}

void loop() {
  if (!ask(0x04, 3)) {
    return;
  }
  const int head = Wire.read();
  const int lost = Wire.read();
  const int tail = Wire.read();  // of the sensor's queue of 32 samples
  for (int waiting = lost ? 32 : (head - tail) & 31; waiting > 0 && ask(0x07, 6); waiting--) {
    uint32_t bits = 0;
    for (int i = 0; i < 6; i++) {
      bits = bits << 8 | Wire.read();  // three bytes of red, then three of infrared
    }
    const float infrared = bits & 0x3FFFF;
    if (!sm_push(&model, &infrared, 1)) {
      continue;
    }
    const sm_reading *now = sm_newest(&model);
    Serial.println(String(sm_label_name(now->label)) + ", " + now->values[0] + ", " + now->heart_rate_bpm + " bpm");
  }
  sm_skip(&model, lost);
}

// Just enough of Wire and of Arduino's two IMU libraries to run ports/imu.cpp on a desktop. Tests set and read `chip`.
#pragma once

#include <stddef.h>
#include <stdint.h>

struct FakeChip {
  uint32_t address;      // the one that answers
  uint32_t fifo_status;  // the LSM9DS1's register, or the bytes in the BMI270's FIFO
  uint32_t taken, begins, bus_hz;
};
extern "C" {
FakeChip chip;
}

inline void delay(unsigned long) {}

struct TwoWire {
  uint8_t device, reg;
  void begin() {
    chip.bus_hz = 100000;
  }
  void setClock(uint32_t hz) {
    chip.bus_hz = hz;
  }
  void beginTransmission(uint8_t to) {
    device = to;
  }
  void write(uint8_t byte) {
    reg = byte;
  }
  uint8_t endTransmission() {
    return device == chip.address ? 0 : 2;
  }
  size_t requestFrom(uint8_t, size_t count) {
    return count;
  }
  int read() {
    return reg == 0x0F ? 0x68 : reg == 0x00 ? 0x24 : chip.fifo_status;
  }
};
static TwoWire Wire1;

// Sample n is n, 2, 3 g and 4, 5, n degrees a second.
struct LSM9DS1Class {
  constexpr explicit LSM9DS1Class(TwoWire &) {}
  int begin() {
    Wire1.begin();
    return ++chip.begins;
  }
  void setOneShotMode() {}
  void setContinuousMode() {
    chip.taken = 0;
  }
  int readGyroscope(float &x, float &y, float &z) {
    x = 4;
    y = 5;
    z = chip.taken;
    return 1;
  }
  int readAcceleration(float &x, float &y, float &z) {
    x = chip.taken++;
    y = 2;
    z = 3;
    return 1;
  }
};

enum { BMI2_OK, BMI2_DISABLE = 0, BMI2_ENABLE, BOSCH_ACCELEROMETER_ONLY };
enum { BMI2_I2C_PRIM_ADDR = 0x68, BMI2_CHIP_ID_ADDR = 0, BMI270_CHIP_ID = 0x24, BMI2_FIFO_FLUSH_CMD = 0xB0 };
enum { BMI2_FIFO_TIME_EN = 2, BMI2_FIFO_HEADER_EN = 0x1000, BMI2_FIFO_ACC_EN = 0x4000, BMI2_FIFO_GYR_EN = 0x8000 };

struct bmi2_dev {};
struct bmi2_sens_axes_data {
  int16_t x, y, z;
};
struct bmi2_fifo_frame {
  uint8_t *data;
  uint16_t length;
};

inline int8_t bmi2_set_adv_power_save(uint8_t, bmi2_dev *) {
  return BMI2_OK;
}
inline int8_t bmi2_set_fifo_config(uint16_t, uint8_t, bmi2_dev *) {
  return BMI2_OK;
}
inline void bmi2_set_command_register(uint8_t, bmi2_dev *) {}
inline int8_t bmi2_get_fifo_length(uint16_t *bytes, bmi2_dev *) {
  *bytes = chip.fifo_status;
  return chip.address != BMI2_I2C_PRIM_ADDR;
}
inline int8_t bmi2_read_fifo_data(bmi2_fifo_frame *frames, bmi2_dev *) {
  chip.taken += frames->length / 12;
  return BMI2_OK;
}

// Like Bosch's, it leaves out a frame that ends the buffer. Each is 1, 2, 3 g and 125, 250, 500 degrees a second.
inline void bmi2_extract_accel(bmi2_sens_axes_data *axes, uint16_t *count, bmi2_fifo_frame *frames, bmi2_dev *) {
  *count -= *count * 12 >= frames->length;
  for (int index = 0; index < *count; index++) {
    axes[index] = {8192, 16384, 24576};
  }
}
inline void bmi2_extract_gyro(bmi2_sens_axes_data *axes, uint16_t *count, bmi2_fifo_frame *, bmi2_dev *) {
  for (int index = 0; index < *count; index++) {
    axes[index] = {2048, 4096, 8192};
  }
}

struct BoschSensorClass {
  constexpr explicit BoschSensorClass(TwoWire &) {}
  int begin(int) {
    static bmi2_dev driver;
    Wire1.begin();
    chip.begins++;
    return configure_sensor(&driver) == BMI2_OK;
  }
  virtual int8_t configure_sensor(bmi2_dev *) {
    return BMI2_OK;
  }
};

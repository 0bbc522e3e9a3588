// The Nano's motion sensor, through Arduino's own libraries: an LSM9DS1 on the first boards, and a BMI270 on Rev2.
// They set the ranges, rates and filters, so samples are like those that users' models were trained on.
#include "../firmware/sensor_facts.h"

#if SM_STREAMS && SM_READS_IMU

#include <Arduino_BMI270_BMM150.h>
#include <Arduino_LSM9DS1.h>
#include <Wire.h>

#include "port.h"

#if defined(ARDUINO_ARDUINO_NANO33BLE) && defined(ARDUINO_ARCH_ZEPHYR)
#if DT_PROP_LEN(DT_PATH(zephyr_user), i2cs) < 2
#error "This Zephyr core does not offer the bus that the Nano's motion sensor is on. Use the Mbed OS core."
#endif
#endif

namespace {

#ifdef ARDUINO_ARDUINO_NANO33BLE
TwoWire &bus = Wire1;
#else
TwoWire &bus = Wire;
#endif

constexpr uint32_t kBusHz = 400000;
constexpr uint32_t kSettlingMs = 100;  // a gyroscope's first samples are wrong

// Returns -1 if the chip does not answer. The LSM9DS1's library takes that for data, so it cannot be asked.
int read_register(uint8_t device, uint8_t reg) {
  bus.beginTransmission(device);
  bus.write(reg);
  if (bus.endTransmission() != 0 || bus.requestFrom(device, static_cast<size_t>(1)) != 1) {
    return -1;
  }
  return bus.read();
}

class Lsm9ds1 {
 public:
  bool answers() const {
    return read_register(kAddress, kWhoAmI) == kIdentity;
  }

  bool begin() {
    return library_.begin();
  }

  sm_imu_chip restart_fifo() {
    library_.setOneShotMode();
    library_.setContinuousMode();
    return {"LSM9DS1", 119};
  }

  bool backlog(sm_imu_backlog *backlog) {
    const int status = read_register(kAddress, kFifoStatus);
    backlog->waiting = status & kWaitingBits;
    backlog->overflowed = status & kOverrunBit;
    return status >= 0;
  }

  // The FIFO moves on when the accelerometer is read, so that comes second.
  bool read(float (*samples)[SM_IMU_AXES], uint32_t count) {
    for (uint32_t index = 0; index < count; index++) {
      float *axes = samples[index];
      if (!library_.readGyroscope(axes[3], axes[4], axes[5]) || !library_.readAcceleration(axes[0], axes[1], axes[2])) {
        return false;
      }
    }
    return true;
  }

 private:
  enum { kAddress = 0x6B, kWhoAmI = 0x0F, kIdentity = 0x68, kFifoStatus = 0x2F };
  enum { kWaitingBits = 0x3F, kOverrunBit = 0x40 };

  LSM9DS1Class library_{bus};
};

// The library's own FIFO mode gives a stale value for one sample in eight (version 1.2.3).
// So the FIFO is read through Bosch's driver, which the library holds and has set up.
class Bmi270 : private BoschSensorClass {
 public:
  Bmi270() : BoschSensorClass(bus) {}

  bool answers() const {
    return read_register(BMI2_I2C_PRIM_ADDR, BMI2_CHIP_ID_ADDR) == BMI270_CHIP_ID;
  }

  bool begin() {
    // In power save, each access to a register would spin for half a millisecond.
    return BoschSensorClass::begin(BOSCH_ACCELEROMETER_ONLY) &&
           bmi2_set_adv_power_save(BMI2_DISABLE, driver_) == BMI2_OK &&
           bmi2_set_fifo_config(BMI2_FIFO_HEADER_EN | BMI2_FIFO_TIME_EN, BMI2_DISABLE, driver_) == BMI2_OK &&
           bmi2_set_fifo_config(BMI2_FIFO_ACC_EN | BMI2_FIFO_GYR_EN, BMI2_ENABLE, driver_) == BMI2_OK;
  }

  sm_imu_chip restart_fifo() {
    bmi2_set_command_register(BMI2_FIFO_FLUSH_CMD, driver_);
    return {"BMI270", 100};
  }

  bool backlog(sm_imu_backlog *backlog) {
    uint16_t bytes = 0;
    const bool answered = bmi2_get_fifo_length(&bytes, driver_) == BMI2_OK;
    backlog->waiting = bytes / kFrameBytes;
    backlog->overflowed = bytes > kFifoBytes - 2 * kFrameBytes;
    return answered;
  }

  bool read(float (*samples)[SM_IMU_AXES], uint32_t count) {
    uint8_t bytes[(SM_IMU_BURST + 1) * kFrameBytes] = {};
    bmi2_fifo_frame frames = {};
    frames.data = bytes;
    frames.length = count * kFrameBytes;
    if (bmi2_read_fifo_data(&frames, driver_) != BMI2_OK) {
      return false;
    }
    frames.length += kFrameBytes;  // the driver skips an acceleration that ends its buffer
    bmi2_sens_axes_data acceleration[SM_IMU_BURST];
    bmi2_sens_axes_data rotation[SM_IMU_BURST];
    uint16_t accelerations = count;
    uint16_t rotations = count;
    bmi2_extract_accel(acceleration, &accelerations, &frames, driver_);
    bmi2_extract_gyro(rotation, &rotations, &frames, driver_);
    if (accelerations != count || rotations != count) {
      return false;
    }
    for (uint32_t index = 0; index < count; index++) {
      convert(acceleration[index], kCountsPerG, samples[index]);
      convert(rotation[index], kCountsPerDegree, samples[index] + 3);
    }
    return true;
  }

 private:
  enum { kFrameBytes = 12, kFifoBytes = 2048 };
  static constexpr float kCountsPerG = 8192.0f;
  static constexpr float kCountsPerDegree = 16.384f;

  // Gives the library's units and axes. On a Nano it turns them to match the first boards'.
  static void convert(const bmi2_sens_axes_data &counts, float counts_per_unit, float *axes) {
#ifdef ARDUINO_ARDUINO_NANO33BLE
    axes[0] = -counts.y / counts_per_unit;
    axes[1] = -counts.x / counts_per_unit;
#else
    axes[0] = counts.x / counts_per_unit;
    axes[1] = counts.y / counts_per_unit;
#endif
    axes[2] = counts.z / counts_per_unit;
  }

  using BoschSensorClass::configure_sensor;
  int8_t configure_sensor(bmi2_dev *driver) override {
    driver_ = driver;
    return BoschSensorClass::configure_sensor(driver);
  }

  bmi2_dev *driver_ = nullptr;
};

Lsm9ds1 lsm9ds1;
Bmi270 bmi270;
enum { kNone, kLsm9ds1, kBmi270 } running;  // kNone again after a failure, so that the chip is set up afresh

void find_chip() {
  bus.begin();
  if (lsm9ds1.answers() && lsm9ds1.begin()) {
    running = kLsm9ds1;
  } else if (bmi270.answers() && bmi270.begin()) {
    running = kBmi270;
  } else {
    return;
  }
  bus.setClock(kBusHz);  // each library's begin() has reset it
  delay(kSettlingMs);
}

bool note_failure(bool succeeded) {
  if (!succeeded) {
    running = kNone;
  }
  return succeeded;
}

}  // namespace

sm_imu_chip sm_port_imu_start(void) {
  if (running == kNone) {
    find_chip();
  }
  if (running == kNone) {
    return {"", 0};
  }
  return running == kLsm9ds1 ? lsm9ds1.restart_fifo() : bmi270.restart_fifo();
}

bool sm_port_imu_backlog(sm_imu_backlog *backlog) {
  return note_failure(running == kLsm9ds1 ? lsm9ds1.backlog(backlog) : bmi270.backlog(backlog));
}

bool sm_port_imu_read(float (*samples)[SM_IMU_AXES], uint32_t count) {
  return note_failure(running == kLsm9ds1 ? lsm9ds1.read(samples, count) : bmi270.read(samples, count));
}

#endif

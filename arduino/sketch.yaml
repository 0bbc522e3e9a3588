profiles:
  tflm:
    notes: The TFLite Micro engine.
    fqbn: arduino:mbed_nano:nano33ble
    platforms:
      - platform: arduino:mbed_nano (4.6.0)
    libraries:
      - Chirale_TensorFLowLite (2.0.0)
      - ArduinoBLE (2.0.1)
      - Arduino_LSM9DS1 (1.1.1)
      - Arduino_BMI270_BMM150 (1.2.3)

  native:
    notes: The generated engine. Set SM_ENGINE_TFLM to 0 in options.h.
    fqbn: arduino:mbed_nano:nano33ble
    platforms:
      - platform: arduino:mbed_nano (4.6.0)
    libraries:
      - ArduinoBLE (2.0.1)
      - Arduino_LSM9DS1 (1.1.1)
      - Arduino_BMI270_BMM150 (1.2.3)

default_profile: tflm

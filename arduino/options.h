/* What you may change. Edit a value here in the Arduino IDE; `smolk flash` sets them from its options. */
#ifndef SM_OPTIONS_H
#define SM_OPTIONS_H

/* 1: the TFLite Micro interpreter. 0: the generated `native` engine, which needs no library. */
#ifndef SM_ENGINE_TFLM
#define SM_ENGINE_TFLM 1
#endif

/* For TFLite Micro. 1: our kernels run tuned.tflite. 0: the library's own, which are slower, run model.tflite. */
#ifndef SM_TFLM_TUNED
#define SM_TFLM_TUNED 1
#endif

/* The export has sized TFLite Micro's arena. To choose another size, define SM_TFLM_ARENA_BYTES here. */

/* 0: a MAX30102 on I2C. 1: an analog sensor on A0. */
#ifndef SM_SENSOR_ANALOG
#define SM_SENSOR_ANALOG 0
#endif

/* 1 for MAX30102 clones whose red and infrared LEDs have changed places. */
#ifndef SM_SENSOR_SWAP_LEDS
#define SM_SENSOR_SWAP_LEDS 0
#endif

/* The model sees (count - zero) * gain. These matter only to a model that does not normalise its input. */
#ifndef SM_SENSOR_ZERO
#define SM_SENSOR_ZERO 0.0f
#endif
#ifndef SM_SENSOR_GAIN
#define SM_SENSOR_GAIN 1.0f
#endif

/* 1: send the heart rate over Bluetooth, with the library ArduinoBLE. Anyone near can connect. */
#ifndef SM_BLE
#define SM_BLE 0
#endif

#endif

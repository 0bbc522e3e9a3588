/* What you may change. Edit a value here in the Arduino IDE; `smolk flash` sets them from its options. */
#ifndef SM_CONFIG_H
#define SM_CONFIG_H

/* 1: the TFLite Micro interpreter. 0: the generated `native` engine, which needs no library. */
#ifndef SM_ENGINE_TFLM
#define SM_ENGINE_TFLM 1
#endif

/* For TFLite Micro. 1: our kernels run tuned.tflite. 0: the library's own, which are slower, run model.tflite. */
#ifndef SM_TFLM_TUNED
#define SM_TFLM_TUNED 1
#endif

/* 0: a MAX30102 on I2C. 1: an analog pulse sensor on A0. */
#ifndef SM_SENSOR_ANALOG
#define SM_SENSOR_ANALOG 0
#endif

/* 1 for MAX30102 clones whose red and infrared LEDs have changed places. */
#ifndef SM_SENSOR_SWAP_LEDS
#define SM_SENSOR_SWAP_LEDS 0
#endif

#endif

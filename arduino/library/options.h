/* What you may change. Edit it here, or define it for the whole build: the library and your code must agree. */
#ifndef SM_OPTIONS_H
#define SM_OPTIONS_H

/* 0: the kernels are called directly, which needs no other library. 1: TFLite Micro's interpreter runs the model,
   which needs the Arduino library Chirale_TensorFLowLite 2.0.0. Both give the same results. */
#ifndef SM_ENGINE_TFLM
#define SM_ENGINE_TFLM 0
#endif

/* For TFLite Micro. 1: it runs our kernels. 0: it runs its own, which are slower. */
#ifndef SM_TFLM_TUNED
#define SM_TFLM_TUNED 1
#endif

/* The export has sized TFLite Micro's arena. To choose another size, define SM_TFLM_ARENA_BYTES here. */

/* For a MAX30102 at other settings than 6200 uA and 4096 nA, define SM_MAX30102_LED_UA and SM_MAX30102_RANGE_NA here.
   The level under which no finger is there follows them. */

#endif

// Runs the bundle's model.tflite in an ordinary TFLite Micro sketch, and prints its time and arena.
// To see the library's own speed, take smolk::Tuned<...> off the resolver.
// With Google's Arduino_TensorFlowLite, add #include <TensorFlowLite.h> above the next line.
#include <SmolkArena.h>
#include <SmolkKernels.h>
#undef abs  // Arduino's macro breaks the library's headers

#include "model.h"
#include "tensorflow/lite/micro/micro_interpreter.h"

smolk::Tuned<tflite::MicroMutableOpResolver<MODEL_OPERATOR_COUNT>> resolver;
alignas(16) uint8_t arena[MODEL_ARENA_BYTES];
tflite::MicroInterpreter *interpreter;
size_t arena_bytes_needed;

void setup() {
  Serial.begin(115200);
  add_model_operators(resolver);
  arena_bytes_needed = smolk::arena_bytes_needed(tflite::GetModel(model), resolver, arena, sizeof arena);
  if (!smolk::arena_fits(tflite::GetModel(model), resolver, arena, sizeof arena)) {
    return;
  }
  static tflite::MicroInterpreter built(tflite::GetModel(model), resolver, arena, sizeof arena);
  if (built.AllocateTensors() == kTfLiteOk) {
    interpreter = &built;
  }
}

void loop() {
  delay(1000);
  if (interpreter == nullptr) {
    Serial.println("The model did not start. Raise MODEL_ARENA_BYTES in model.h.");
    return;
  }
  // Your prepared window goes here.
  for (size_t index = 0; index < interpreter->inputs_size(); ++index) {
    memset(interpreter->input(index)->data.raw, 0, interpreter->input(index)->bytes);
  }
  const unsigned long start = micros();
  interpreter->Invoke();
  Serial.print(micros() - start);
  Serial.print(" us, and the arena needs ");
  Serial.print(arena_bytes_needed);
  Serial.println(" bytes");
}

#include "Wire.h"
#include EXAMPLE

int main() {
  setup();
  for (;;) {
    loop();
  }
}

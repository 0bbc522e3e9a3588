// Runs an Arduino example for SECONDS. Every PAUSE_EVERY seconds, its model takes PAUSE seconds longer.
#include <Wire.h>

#include <cstdio>

#include EXAMPLE

int main() {
  const double every_micros = 1e6 * simulated::setting("PAUSE_EVERY", 1e9);
  const double end_micros = 1e6 * simulated::setting("SECONDS", 0);
  double next_pause_micros = every_micros;
  setup();
  while (simulated::now_micros < end_micros) {
    if (simulated::now_micros > next_pause_micros) {
      simulated::now_micros += 1e6 * simulated::setting("PAUSE", 0);
      next_pause_micros += every_micros;
    }
    loop();
    simulated::now_micros += 700;
  }
  std::fputs(Serial.outgoing.c_str(), stdout);
  std::fprintf(stderr, "%zu %zu\n", Wire.sensor.dropped, Wire.sensor.resets);
}

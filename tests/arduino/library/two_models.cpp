// Runs a pulse through two instances of one library and an ECG through another, all in turn, then a window of each.
// The arguments are files of floats: those two, and a prepared window of the ECG.
// Each result is a line that starts with whose it is.
#include <af_smolk.h>
#include <ppg_live.h>

#include <cstdio>
#include <cstring>
#include <vector>

static std::vector<float> read(const char *path) {
  std::vector<float> samples;
  FILE *file = std::fopen(path, "rb");
  for (float sample; std::fread(&sample, sizeof sample, 1, file) == 1;) {
    samples.push_back(sample);
  }
  std::fclose(file);
  return samples;
}

static void print_mask(void *who, const ppg_live_results *results) {
  for (uint32_t i = 0; i < results->count; i++) {
    std::printf("%s %d %.9g\n", static_cast<const char *>(who), results->labels[i], results->values[i]);
  }
}

static void print_rhythm(const char *who, const af_smolk_reading *reading) {
  std::printf("%s %d %.9g\n", who, static_cast<int>(reading->label), reading->values[AF_SMOLK_LABEL_AF]);
}

int main(int, char **argv) {
  const std::vector<float> pulse = read(argv[1]);
  const std::vector<float> ecg = read(argv[2]);
  static ppg_live_state upright, inverted;
  static af_smolk_state rhythm;
  std::memset(&inverted, 0xA5, sizeof inverted);  // starting must not rely on zeroed memory
  std::memset(&rhythm, 0xA5, sizeof rhythm);
  char first[] = "upright";
  char second[] = "inverted";
  ppg_live_listener listener = {first, print_mask, nullptr, nullptr, nullptr, nullptr};
  if (ppg_live_start(&upright, nullptr, &listener)) {
    return 1;
  }
  listener.context = second;
  if (ppg_live_start(&inverted, &ppg_live_max30102, &listener) || af_smolk_start(&rhythm, nullptr, nullptr)) {
    return 1;
  }

  for (size_t second = 0; second < pulse.size() / PPG_LIVE_SENSOR_HZ; second++) {
    for (size_t index = 0; index < PPG_LIVE_SENSOR_HZ; index++) {
      const float counts = 150000 - pulse[second * PPG_LIVE_SENSOR_HZ + index];
      ppg_live_push(&inverted, &counts, 1);
    }
    const bool news = af_smolk_push(&rhythm, &ecg[second * AF_SMOLK_SENSOR_HZ], AF_SMOLK_SENSOR_HZ);
    if (news && af_smolk_newest(&rhythm)->label >= 0) {
      print_rhythm("rhythm", af_smolk_newest(&rhythm));
    }
    ppg_live_push(&upright, &pulse[second * PPG_LIVE_SENSOR_HZ], PPG_LIVE_SENSOR_HZ);
  }
  std::printf("bpm 0 %.9g\n", ppg_live_newest(&inverted)->heart_rate_bpm);

  float values[PPG_LIVE_RESULTS];
  int16_t labels[PPG_LIVE_RESULTS];
  if (ppg_live_run_window(&upright, pulse.data(), values, labels)) {
    return 1;
  }
  for (int i = 0; i < PPG_LIVE_RESULTS; i++) {
    std::printf("pulse_window %d %.9g\n", labels[i], values[i]);
  }
  if (af_smolk_run_window(&rhythm, ecg.data(), nullptr, nullptr)) {
    return 1;
  }
  print_rhythm("ecg_window", af_smolk_newest(&rhythm));
  if (af_smolk_run_prepared(&rhythm, read(argv[3]).data(), nullptr, nullptr)) {
    return 1;
  }
  print_rhythm("prepared_window", af_smolk_newest(&rhythm));
  const std::vector<float> flat(AF_SMOLK_WINDOW_SAMPLES, 7);
  if (af_smolk_run_window(&rhythm, flat.data(), nullptr, nullptr)) {
    return 1;
  }
  print_rhythm("flat_window", af_smolk_newest(&rhythm));
}

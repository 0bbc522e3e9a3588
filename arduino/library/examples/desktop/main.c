/* Reads a CSV file with one sample on each line, at SM_SENSOR_HZ, and prints the model's results as CSV.

     sm_csv FILE [COLUMN]

   The channels are SM_CHANNELS columns in a row, from COLUMN on; the first column is 1, and the default. Lines before
   the first numbers are skipped. After them, a cell without a number is a lost sample. */
#include <library.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static sm_state model;

/* Prints a comma and a name, which can neither end its cell nor act as a spreadsheet's formula. */
static void print_name(const char *name) {
  const char *start = name + strspn(name, " ");
  const bool is_number = *start && start[1] && !start[1 + strspn(start + 1, "0123456789.")];
  putchar(',');
  if (*start && strchr("=+-@", *start) && !(is_number && strchr("+-", *start))) {
    putchar('\'');
  }
  for (; *name; name++) {
    putchar(strchr(",;\"\t\r\n", *name) ? '_' : *name);
  }
}

static void print_results(void *context, const sm_results *results) {
  (void)context;
  for (uint32_t i = 0; i < results->count; i++) {
    const uint32_t first = results->first + i * results->span;
    const double start = (double)results->run / SM_SENSOR_HZ + (double)first / SM_RATE_HZ;
    printf("%.4f,%.4f", start, start + (double)results->span / SM_RATE_HZ);
    print_name(sm_label_name(results->labels[i]));
    for (uint32_t value = 0; value < SM_VALUES; value++) {
      printf(",%.7g", results->values[i * SM_VALUES + value]);
    }
    printf("\n");
  }
}

static void print_heart_rate(void *context, uint32_t end, float bpm) {
  (void)context;
  if (bpm > 0) {
    fprintf(stderr, "%.0f s: %.2f bpm\n", (double)end / SM_SENSOR_HZ, bpm);
  }
}

static float cell(const char *line, int column) {
  for (; line && column > 1; column--) {
    line = strchr(line, ',') ? strchr(line, ',') + 1 : NULL;
  }
  if (!line) {
    return NAN;
  }
  line += strspn(line, "\xEF\xBB\xBF \""); /* a byte-order mark, spaces and quotes */
  char *end;
  const float number = strtof(line, &end);
  return end != line && strchr(",\r\n", end[strspn(end, " \"")]) ? number : NAN;
}

int main(int argc, char **argv) {
  const int column = argc == 3 ? atoi(argv[2]) : 1;
  FILE *file = (argc == 2 || argc == 3) && column > 0 ? fopen(argv[1], "r") : NULL;
  if (!file) {
    fprintf(stderr, "Give a CSV file at %g Hz that can be read, and its column if not 1.\n", (double)SM_SENSOR_HZ);
    return 2;
  }
  const sm_listener listener = {.results = print_results, .heart_rate = print_heart_rate};
  sm_start(&model, NULL, &listener);

  printf("start_s,end_s,label");
  for (uint32_t value = 0; value < SM_VALUES; value++) {
    print_name(sm_value_name(value));
  }
  printf("\n");
  bool started = false;
  for (char line[8192]; fgets(line, sizeof line, file);) {
    if (line[0] == '#') {
      continue;
    }
    if (strpbrk(line, ";\t") || (strchr(line, '\r') && !strchr(line, '\n'))) {
      fprintf(stderr, "%s must have commas between its cells, and a line for each sample.\n", argv[1]);
      return 2;
    }
    float sample[SM_CHANNELS];
    for (int channel = 0; channel < SM_CHANNELS; channel++) {
      sample[channel] = cell(line, column + channel);
    }
    started = started || !isnan(sample[SM_CHANNELS - 1]);
    if (started) {
      sm_push(&model, sample, 1);
    }
  }
  fclose(file);
  sm_finish(&model);

  if (!started) {
    fprintf(stderr, "%s has no numbers in column %d.\n", argv[1], column + SM_CHANNELS - 1);
  }
  if (sm_fault(&model)) {
    fprintf(stderr, "%s\n", sm_fault(&model));
  }
  return !started ? 2 : sm_fault(&model) ? 1 : 0;
}

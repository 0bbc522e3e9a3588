#include "stream_events.h"

#include "../ports/port.h"
#include "link.h"

#if SM_STREAMS

#define STATUS_MICROS 500000u
#define WORDS_AN_EVENT (SM_MAX_PAYLOAD / 4 - 5) /* after the five of the event's head */

static uint16_t stream_sequence;
static uint8_t host_version;
static uint32_t last_status_micros;

static struct {
  uint32_t run, first, count;
  float values[SM_STREAM_BATCH][SM_CHANNELS];
} unsent;

static void send_samples(uint32_t first, const sm_sample *samples, uint32_t count) {
  sm_link_begin(SM_SAMPLES, stream_sequence);
  sm_link_put_u32(first);
  sm_link_put(samples, count * sizeof *samples);
  sm_link_send();
}

static void send_rows(uint32_t first, const sm_sample *samples, uint32_t count) {
  sm_link_begin(SM_ROWS, stream_sequence);
  sm_link_put_u32(first);
  sm_link_put_u32(SM_COLUMNS);
  for (uint32_t index = 0; index < count; index++) {
    for (uint32_t column = 0; column < SM_COLUMNS; column++) {
      const float value = sm_sample_column(&samples[index], column);
      sm_link_put(&value, sizeof value);
    }
  }
  sm_link_send();
}

static void send_prepared(void) {
  if (!unsent.count) {
    return;
  }
  sm_link_begin(SM_PREPARED, stream_sequence);
  sm_link_put_u32(unsent.run);
  sm_link_put_u32(unsent.first);
  sm_link_put(unsent.values, unsent.count * sizeof unsent.values[0]);
  sm_link_send();
  unsent.count = 0;
}

static void collect_prepared(void *context, uint32_t run, uint32_t index, const float *channels, int32_t label) {
  (void)context;
  (void)label;
  if (unsent.count == SM_STREAM_BATCH || run != unsent.run) {
    sm_stream_pause_count();
    send_prepared();
    sm_stream_resume_count();
  }
  if (!unsent.count) {
    unsent.run = run;
    unsent.first = index;
  }
  __builtin_memcpy(unsent.values[unsent.count++], channels, sizeof unsent.values[0]);
}

static void begin_results(sm_kind kind, const sm_results *results) {
  sm_link_begin(kind, stream_sequence);
  sm_link_put_u32(results->run);
  sm_link_put_u32(results->seen);
  sm_link_put_u32(results->first);
}

static void send_mask(const sm_results *results) {
  begin_results(SM_VERDICTS, results);
  for (uint32_t index = 0; index < results->count; index++) {
    sm_link_put(&results->values[index], sizeof(float));
    sm_link_put_u8((uint8_t)results->labels[index]);
  }
  sm_link_send();
}

/* Each result is its label and then its values, a word each. Those words may take several events. */
static void send_labels_and_values(const sm_results *results) {
  const uint32_t words = results->count * (1 + SM_VALUES);
  for (uint32_t word = 0; word < words;) {
    begin_results(SM_RESULT_WORDS, results);
    sm_link_put_u32(results->count);
    sm_link_put_u32(word);
    for (uint32_t room = WORDS_AN_EVENT; room && word < words; room--, word++) {
      const uint32_t result = word / (1 + SM_VALUES);
      const uint32_t place = word % (1 + SM_VALUES);
      if (place) {
        sm_link_put(&results->values[result * SM_VALUES + place - 1], sizeof(float));
      } else {
        sm_link_put_u32((uint32_t)results->labels[result]);
      }
    }
    sm_link_send();
  }
}

static void send_results(void *context, const sm_results *results) {
  (void)context;
  sm_stream_pause_count();
  if (SM_MARKS_ARTIFACTS) {
    send_mask(results);
  } else if (host_version >= 2) {
    send_labels_and_values(results);
  }
  sm_stream_resume_count();
}

static void send_heart_rate(void *context, uint32_t end, float bpm) {
  (void)context;
  if (host_version < 2) {
    return;
  }
  sm_stream_pause_count();
  sm_link_begin(SM_HEART_RATE, stream_sequence);
  sm_link_put_u32(end);
  sm_link_put(&bpm, sizeof bpm);
  sm_link_send();
  sm_stream_resume_count();
}

static void send_status(void) {
  sm_link_begin(SM_STATUS, stream_sequence);
  sm_link_put_u8(sm_sensor_current_state());
  sm_link_put_text(sm_stream_fault() ? sm_stream_fault() : "");
  sm_link_send();
}

static void send_work(void) {
  sm_stream_work work = sm_stream_work_so_far();
  sm_link_begin(SM_WORK, stream_sequence);
  sm_link_put_u32(work.samples);
  sm_link_put(&work.cycles, sizeof work.cycles);
  sm_link_put(&work.waits, sizeof work.waits);
  sm_link_send();
}

static void send_the_rest(void) {
  send_prepared();
  uint32_t now = sm_port_micros();
  if (now - last_status_micros < STATUS_MICROS && !sm_stream_fault()) {
    return;
  }
  last_status_micros = now;
  send_status();
  if (host_version >= 2) {
    send_work();
  }
}

static const sm_stream_output to_host = {
    .path = {.prepared = collect_prepared, .results = send_results, .heart_rate = send_heart_rate},
    .samples = SM_WIDE_SAMPLES ? send_rows : send_samples,
    .caught_up = send_the_rest,
};

void sm_stream_to_host(uint16_t sequence, uint8_t version, sm_units units) {
  if (sm_stream_goes_to(&to_host) && sequence == stream_sequence) {
    return;
  }
  stream_sequence = sequence;
  host_version = version;
  unsent.count = 0;
  sm_stream_start(&to_host, units);
}

#endif

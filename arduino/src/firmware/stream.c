#include "stream.h"

#include "../ports/port.h"
#include "heart_rate_service.h"
#include "instance.h"
#include "sensor_facts.h"

#if SM_STREAMS

static const sm_stream_output *output; /* NULL while stopped */
static uint32_t next_sample, samples_without_signal;
static sm_units count_units;
static sm_stream_work work;
static sm_cycle_count counted_from, sampler_from;

/* The cycle counter is read last here, and first below, so that little of the counting is counted. */
void sm_stream_resume_count(void) {
  sampler_from = sm_sensor_cycles();
  counted_from.waits = sm_port_wait_cycles();
  counted_from.cycles = sm_port_cycles();
}

/* The sampler may have interrupted the path, so its share is taken off. */
void sm_stream_pause_count(void) {
  work.cycles += sm_port_cycles() - counted_from.cycles;
  work.waits += sm_port_wait_cycles() - counted_from.waits;
  sm_cycle_count sampler = sm_sensor_cycles();
  work.cycles -= sampler.cycles - sampler_from.cycles;
  work.waits -= sampler.waits - sampler_from.waits;
}

sm_stream_work sm_stream_work_so_far(void) {
  work.samples = next_sample - samples_without_signal;
  return work;
}

static void count_without_signal(void *context, uint32_t count) {
  samples_without_signal += count;
  sm_heart_rate_service_no_signal();
  if (output->path.no_signal) {
    output->path.no_signal(context, count);
  }
}

static void share_heart_rate(void *context, uint32_t end, float bpm) {
  sm_heart_rate_service_put(bpm);
  if (output->path.heart_rate) {
    output->path.heart_rate(context, end, bpm);
  }
}

/* Picks the model's channels out of a sample. Their units differ, which the library's one sm_sensor cannot say. */
static void to_channels(const sm_sample *sample, float *channels) {
  static const uint8_t columns[SM_CHANNELS] = SM_CHANNEL_COLUMNS;
  for (uint32_t channel = 0; channel < SM_CHANNELS; channel++) {
    const float value = sm_sample_column(sample, columns[channel]);
    const bool is_count = columns[channel] + 1 <= SM_COUNT_COLUMNS;
    channels[channel] = is_count ? (value - count_units.zero) * count_units.gain : value;
  }
  const float first_count = (float)sample->counts[0];
  if (SM_COUNT_COLUMNS && (first_count < SM_SENSOR_FACTS.lowest || first_count > SM_SENSOR_FACTS.highest)) {
    channels[0] = __builtin_nanf("");
  }
}

static void feed(const sm_sample *samples, uint32_t count, uint32_t lost_after) {
  if (count && output->samples) {
    output->samples(next_sample, samples, count);
  }
  next_sample += count + lost_after;
  float channels[SM_STREAM_BATCH * SM_CHANNELS];
  for (uint32_t index = 0; index < count; index++) {
    to_channels(&samples[index], &channels[index * SM_CHANNELS]);
  }
  sm_stream_resume_count();
  sm_feed(&sm_instance, channels, count);
  if (lost_after) {
    sm_skip(&sm_instance, lost_after);
  }
  sm_stream_pause_count();
}

static void take_samples(void) {
  sm_sample batch[SM_STREAM_BATCH];
  uint32_t count = 0;
  sm_port_poll();
  while (sm_sensor_take(&batch[count])) {
    uint32_t lost = batch[count].counts[0] == SM_LOST ? batch[count].counts[1] : 0;
    if (lost || ++count == SM_STREAM_BATCH) {
      feed(batch, count, lost);
      count = 0;
    }
  }
  if (count) {
    feed(batch, count, 0);
  }
  if (output->caught_up) {
    output->caught_up();
  }
}

static void between_layers(void *context, uint32_t layer) {
  (void)context;
  (void)layer;
  sm_stream_pause_count();
  take_samples();
  sm_heart_rate_service_poll();
  sm_stream_resume_count();
}

sm_units sm_stream_own_units(void) {
  return (sm_units){SM_SENSOR_ZERO, SM_SENSOR_POINTS_DOWN ? -(SM_SENSOR_GAIN) : SM_SENSOR_GAIN};
}

void sm_stream_start(const sm_stream_output *wanted, sm_units units) {
  output = wanted;
  count_units = units;
  sm_listener listener = wanted->path;
  listener.no_signal = count_without_signal;
  listener.heart_rate = share_heart_rate;
  listener.after_layer = between_layers;
  next_sample = samples_without_signal = 0;
  work.cycles = work.waits = 0;
  sm_start(&sm_instance, 0, &listener);
  sm_sensor_queue_samples(true);
}

void sm_stream_stop(void) {
  output = 0;
  sm_sensor_queue_samples(false);
}

const char *sm_stream_fault(void) {
  return sm_fault(&sm_instance);
}

bool sm_stream_goes_to(const sm_stream_output *candidate) {
  return output == candidate;
}

bool sm_stream_poll(void) {
  if (!output) {
    return false;
  }
  take_samples();
  /* Asking in vain is the main loop's cost, and would add up with how often it spins. */
  const sm_stream_work before = work;
  sm_stream_resume_count();
  const bool due = sm_work(&sm_instance);
  sm_stream_pause_count();
  if (!due) {
    work = before;
  }
  if (sm_stream_fault()) {
    if (output->caught_up) {
      output->caught_up();
    }
    sm_stream_stop();
  }
  return due;
}

#else

void sm_stream_stop(void) {}

bool sm_stream_poll(void) {
  return false;
}

#endif

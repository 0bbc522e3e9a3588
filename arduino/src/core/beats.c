#include "beats.h"

#include "sections.h"

#if SM_FINDS_BEATS

/* Model-rate samples in a second, times SM_DOWN. */
#define SECOND_STEP (SM_SENSOR_HZ * SM_UP)
#define SECOND_TICKS (SM_RATE_HZ * SM_BEAT_TICKS)
/* A span's bits, and a word of zeros that a shift may read. */
#define SPAN_WORDS ((SM_RATE_SPAN + 31) / 32 + 1)

static void advance_due(sm_beats *state, uint32_t step) {
  state->due_rest += step;
  state->due += state->due_rest / SM_DOWN;
  state->due_rest %= SM_DOWN;
  state->second++;
}

void sm_beats_start(sm_beats *state, uint32_t first_raw) {
  __builtin_memset(state, 0, sizeof *state);
  state->second = first_raw / SM_SENSOR_HZ;
  advance_due(state, (SM_SENSOR_HZ - first_raw % SM_SENSOR_HZ) * SM_UP);
}

/* Tells whether a slope is the steepest of its sign nearby. Such floats are in the order of their bits, and
   integers compare faster. */
SM_INLINE bool is_steepest(const sm_float_bits *slope) {
  int32_t sign = slope->bits & INT32_MIN;
  int32_t height = slope->bits ^ sign;
  if (height <= (slope[-1].bits ^ sign) || !height) {
    return false;
  }
  for (int away = 1; away <= SM_BEAT_ALONE; away++) {
    if ((slope[away].bits ^ sign) > height || (slope[-away].bits ^ sign) > height) {
      return false;
    }
  }
  return true;
}

/* Widens a range of slopes to hold `bits`. Signed, the largest is the steepest rise; unsigned, the steepest fall. */
SM_INLINE void widen(int32_t bits, sm_float_bits *highest, sm_float_bits *lowest) {
  highest->bits = bits > highest->bits ? bits : highest->bits;
  lowest->bits = (uint32_t)bits > (uint32_t)lowest->bits ? bits : lowest->bits;
}

static void follow_polarity(sm_beats *state, float lean) {
  if (state->candidates < SM_LEAN_CANDIDATES) {
    state->candidates++;
  }
  state->lean += (lean - state->lean) / (float)state->candidates;
  if (state->polarity && (float)state->polarity * state->lean >= -SM_TURNING_LEAN) {
    return;
  }
  state->polarity = state->lean < 0 ? -1 : 1;
  state->last_height = 0;
}

static void weigh_candidate(sm_beats *state, const sm_float_bits *candidate, uint32_t index) {
  sm_float_bits highest = {0};
  sm_float_bits lowest = {-0.0f};
  /* Four at a time. Running past the ring's end is harmless, since its copy follows. */
  for (const sm_float_bits *slope = state->slopes; slope < state->slopes + SM_BEAT_RING; slope += 4) {
    widen(slope[0].bits, &highest, &lowest);
    widen(slope[1].bits, &highest, &lowest);
    widen(slope[2].bits, &highest, &lowest);
    widen(slope[3].bits, &highest, &lowest);
  }
  float rise = highest.value;
  float fall = -lowest.value;
  float lean = (rise - fall) / (rise + fall);
  follow_polarity(state, lean);

  float polarity = (float)state->polarity;
  float middle = candidate->value;
  float height = polarity * middle;
  float since = (float)(index - state->last_index) / SM_RATE_HZ;
  float echo = SM_ECHO_HEIGHT * sm_lesser(1, 1 - (since - SM_ECHO_SECONDS) / SM_FADE_SECONDS);
  if (height <= 0 || height < SM_LEAST_HEIGHT * (middle > 0 ? rise : fall) || height < echo * state->last_height) {
    return;
  }

  /* The top of the parabola through three samples places the beat between them. */
  float left = candidate[-1].value - middle;
  float right = candidate[1].value - middle;
  uint32_t slot = state->beats++ % SM_BEAT_MEMORY;
  state->times[slot] = index * SM_BEAT_TICKS + (uint32_t)sm_round(SM_BEAT_TICKS / 2 * (left - right) / (left + right));
  state->leans[slot] = (int8_t)(state->last_height > 0 ? sm_round(100 * lean * polarity) : SM_BEAT_UNLINKED);
  state->last_index = index;
  state->last_height = height;
}

void sm_beats_put(sm_beats *state, float slope) {
  uint32_t newest = state->samples++;
  sm_float_bits *slot = state->slopes + newest % SM_BEAT_RING;
  slot[0].value = slot[SM_BEAT_RING].value = sm_filter(sm_beat_sections, SM_BEAT_SECTIONS, state->delays, slope);
  state->wave = slot->value + SM_WAVE_POLE * state->wave;
  uint8_t *byte = &state->above[newest % SM_CLEAN_MEMORY / 8];
  *byte = (uint8_t)((*byte & ~(1 << newest % 8)) | (state->wave > 0) << newest % 8);
  const sm_float_bits *candidate = slot + SM_BEAT_RING - SM_BEAT_AFTER;
  if (newest >= SM_BEAT_FIRST + SM_BEAT_AFTER && is_steepest(candidate)) {
    weigh_candidate(state, candidate, newest - SM_BEAT_AFTER);
  }
}

/* Tells whether samples `first` to `last`, both included, are all clean and still remembered. */
static bool all_clean(const sm_beats *state, uint32_t first, uint32_t last) {
  if (state->labelled - first > SM_CLEAN_MEMORY) {
    return false;
  }
  for (uint32_t index = first; index <= last;) {
    uint32_t byte = state->clean[index % SM_CLEAN_MEMORY / 8];
    if (!(byte >> index % 8 & 1)) {
      return false;
    }
    index = byte == 0xFF ? (index | 7) + 1 : index + 1;
  }
  return true;
}

/* Returns how many ticks before the due sample a beat came, which stays right when the times wrap round. */
SM_INLINE int32_t ticks_before_due(const sm_beats *state, uint32_t beat) {
  return (int32_t)(state->due * SM_BEAT_TICKS - state->times[beat % SM_BEAT_MEMORY]);
}

/* Returns the ticks from the previous beat to this one, or 0 if that is not a clean interval before the due sample. */
static int32_t usable_interval(const sm_beats *state, uint32_t beat) {
  int32_t later = ticks_before_due(state, beat);
  int32_t earlier = ticks_before_due(state, beat - 1);
  int32_t interval = earlier - later;
  if (later <= 0 || state->leans[beat % SM_BEAT_MEMORY] == SM_BEAT_UNLINKED) {
    return 0;
  }
  if (interval < SM_SHORTEST_INTERVAL || interval > SM_LONGEST_INTERVAL) {
    return 0;
  }
  uint32_t first = state->due - (uint32_t)(earlier + SM_BEAT_TICKS - 1) / SM_BEAT_TICKS;
  uint32_t last = state->due - (uint32_t)(later + SM_BEAT_TICKS - 1) / SM_BEAT_TICKS;
  return all_clean(state, first, last) ? interval : 0;
}

SM_INLINE uint32_t oldest_beat(const sm_beats *state) {
  return state->beats > SM_BEAT_MEMORY ? state->beats - SM_BEAT_MEMORY : 0;
}

/* Collects the usable intervals of the span that is due, in ticks and in rising order. Returns their number. */
static int32_t collect_intervals(const sm_beats *state, int32_t *intervals, int32_t *lean) {
  int32_t count = 0;
  for (uint32_t end = state->beats; end > oldest_beat(state) + 1 && count < SM_MOST_INTERVALS; end--) {
    if (ticks_before_due(state, end - 2) > SM_RATE_SPAN * SM_BEAT_TICKS) {
      break;
    }
    int32_t interval = usable_interval(state, end - 1);
    if (!interval) {
      continue;
    }
    int32_t place = count++;
    for (; place && intervals[place - 1] > interval; place--) {
      intervals[place] = intervals[place - 1];
    }
    intervals[place] = interval;
    *lean += state->leans[(end - 1) % SM_BEAT_MEMORY];
  }
  return count;
}

/* Returns the clean share of the recent samples before the one that is due. */
static float recent_clean(const sm_beats *state) {
  uint32_t recent = state->due < SM_RECENT_SPAN ? state->due : SM_RECENT_SPAN;
  uint32_t count = 0;
  if (state->labelled - state->due + recent > SM_CLEAN_MEMORY) {
    return 0;
  }
  for (uint32_t index = state->due - recent; index < state->due;) {
    uint32_t byte = state->clean[index % SM_CLEAN_MEMORY / 8];
    uint32_t alike = index % 8 == 0 && index + 8 <= state->due && (byte == 0 || byte == 0xFF) ? 8 : 1;
    count += alike * (byte >> index % 8 & 1);
    index += alike;
  }
  return (float)count / (float)recent;
}

/* Counts the set bits without a call into the compiler's library, which a freestanding build may lack. */
SM_INLINE uint32_t count_ones(uint32_t bits) {
  bits -= bits >> 1 & 0x55555555;
  bits = (bits & 0x33333333) + (bits >> 2 & 0x33333333);
  return ((bits + (bits >> 4)) & 0x0F0F0F0F) * 0x01010101 >> 24;
}

/* Returns the percentage of the first `length` bits that equal the one `lag` later. */
static uint32_t agreeing_percent(const uint32_t *words, uint32_t length, uint32_t lag) {
  const uint32_t *later = words + lag / 32;
  uint32_t pairs = length - lag;
  uint32_t differing = 0;
  for (int32_t left = (int32_t)pairs; left > 0; left -= 32) {
    uint32_t unlike = *words ^ (later[0] >> lag % 32 | later[1] << 1 << (31 - lag % 32));
    differing += count_ones(left < 32 ? unlike << (32 - left) : unlike);
    words++;
    later++;
  }
  return 100 * (pairs - differing) / pairs;
}

/* Returns whether the wave of the span that is due clearly repeats at a lag beyond `period` samples. */
static bool repeats_more_slowly(const sm_beats *state, uint32_t period) {
  if (period >= SM_LONGEST_PERIOD) {
    return false;
  }
  uint32_t length = state->due < SM_RATE_SPAN ? state->due : SM_RATE_SPAN;
  uint32_t place = (state->due - length) % SM_CLEAN_MEMORY;
  uint32_t words[SPAN_WORDS] = {0};
  for (uint32_t index = 0; index < length; index += 8) {
    uint32_t byte = (place + index) % SM_CLEAN_MEMORY / 8;
    uint32_t both = state->above[byte] | (uint32_t)state->above[(byte + 1) % sizeof state->above] << 8;
    words[index / 32] |= (both >> place % 8 & 0xFF) << index % 32;
  }
  uint32_t needed = agreeing_percent(words, length, period) + SM_BETTER_PERCENT;
  if (needed < SM_REPEATING_PERCENT) {
    needed = SM_REPEATING_PERCENT;
  }
  for (uint32_t lag = period + 1; lag <= SM_LONGEST_PERIOD && needed <= 100; lag++) {
    if (agreeing_percent(words, length, lag) >= needed) {
      return true;
    }
  }
  return false;
}

/* Tells whether the first kind of evidence that heart_rate.py describes holds. Times are in seconds. */
static bool is_steady(const sm_beats *state, float period, float mean_distance, float total, float clean) {
  float enough = state->due < SM_RATE_SPAN ? SM_OPENING_SECONDS : SM_STEADY_SECONDS;
  bool is_slow_or_clean = period >= SM_FAST_SECONDS || clean >= SM_FAST_CLEAN;
  return mean_distance <= SM_STEADY * period * period && is_slow_or_clean && total >= enough;
}

/* Tells the same of the second and third kinds. The lean is in hundredths. */
static bool is_plain_or_calm(float period, float total, float lean, float clean) {
  bool plain = lean * sm_lesser(1, period / SM_RUNNING_STEP_SECONDS) >= SM_PLAIN_LEAN;
  bool calm = period >= SM_RUNNING_STEP_SECONDS && clean >= SM_CALM_CLEAN;
  return (plain || calm) && total >= SM_UNSTEADY_SECONDS;
}

static float due_rate(const sm_beats *state) {
  int32_t intervals[SM_MOST_INTERVALS];
  int32_t lean = 0;
  int32_t total = 0;
  int32_t distances = 0;
  int32_t regular = 0;
  int32_t strays = 0;
  int32_t stray_total = 0;
  int32_t count = collect_intervals(state, intervals, &lean);
  if (count < 2) {
    return 0;
  }
  int32_t median = intervals[count / 2];
  for (const int32_t *interval = intervals; interval < intervals + count; interval++) {
    int32_t distance = __builtin_abs(*interval - median);
    total += *interval;
    distances += distance;
    if (100 * distance <= SM_REGULAR_PERCENT * median) {
      regular += *interval;
    }
    if (100 * distance <= SM_STRAY_PERCENT * median) {
      continue;
    }
    strays++;
    stray_total += *interval;
  }
  float period = (float)median / SECOND_TICKS;
  float mean_distance = (float)distances / (float)count / SECOND_TICKS;
  bool is_regular = (float)regular >= SM_REGULAR_SHARE * (float)total;
  if (!is_regular) {
    strays = stray_total = 0;
  }
  float bpm = 60 * SECOND_TICKS * (float)(count - strays) / (float)(total - stray_total);
  float seconds = (float)total / SECOND_TICKS;
  float clean = recent_clean(state);
  if (is_steady(state, period, mean_distance, seconds, clean)) {
    return bpm;
  }
  if (!is_plain_or_calm(period, seconds, (float)lean / (float)count, clean)) {
    return 0;
  }
  if (!is_regular && 100 * intervals[count - 1] > SM_WIDEST_PERCENT * intervals[0]) {
    return 0;
  }
  return repeats_more_slowly(state, (uint32_t)sm_round(60 * SM_RATE_HZ / bpm)) ? 0 : bpm;
}

bool sm_beats_take_rate(sm_beats *state, sm_heart_rate *rate) {
  if (state->labelled < state->due || state->samples <= state->due + SM_BEAT_AFTER) {
    return false;
  }
  rate->second = state->second;
  rate->bpm = due_rate(state);
  advance_due(state, SECOND_STEP);
  return true;
}

/* Returns how many ticks before the due sample the rate of so many seconds earlier was due. */
static int32_t ticks_since_rate(const sm_beats *state, uint32_t seconds) {
  return (int32_t)((seconds * SECOND_STEP - state->due_rest + SM_DOWN - 1) / SM_DOWN * SM_BEAT_TICKS);
}

uint32_t sm_beats_last_intervals(const sm_beats *state, float bpm, float *seconds, uint32_t capacity) {
  uint32_t count = 0;
  for (uint32_t beat = oldest_beat(state) + 1; beat < state->beats && count < capacity; beat++) {
    int32_t age = ticks_before_due(state, beat);
    if (age <= ticks_since_rate(state, 1) || age > ticks_since_rate(state, 2)) {
      continue;
    }
    float interval = (float)usable_interval(state, beat) / SECOND_TICKS;
    if (100 * __builtin_fabsf(interval * bpm / 60 - 1) <= SM_STRAY_PERCENT) {
      seconds[count++] = interval;
    }
  }
  return count;
}

#endif

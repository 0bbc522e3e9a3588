/* The Cortex-M4 forms of the loops in tiles.h. The longest are unrolled and entered part-way, to suit any length. */
#include "tiles.h"
#if SM_TUNED
#include "preamble_m4.h"

/* One sum becomes an output step, in place. `spare` is needed only where negative halves must round away from zero. */
.macro requantise linear, sum, gain, bias, multiplier, nudge, spare
  mla \sum, \sum, \gain, \bias
  round \linear, \sum, \gain, \multiplier, \nudge, \spare
.endm

.macro round linear, sum, gain, multiplier, nudge, spare
.if \linear
  and \spare, \gain, \sum, asr #31
  sub \spare, \nudge, \spare, lsr #1
  smmla \sum, \sum, \multiplier, \spare
.else
  smmla \sum, \sum, \multiplier, \nudge
.endif
  ssat \sum, #8, \sum, asr #SM_FOLDED_BITS
.endm

/* ---- sm_pack_runs_s8 ---- */

/* Bytes \byte and \byte + 2 of two words become two packed words. lr masks the high field. */
.macro pack_two low, high, byte, offset
  sxtb16 r2, \high, ror #8 * \byte
  lsl r12, r2, #SM_FIELD_BITS
  and r2, lr, r2, lsl #SM_FIELD_BITS - 16
  sxtab r12, r12, \low, ror #8 * \byte
  sxtab r2, r2, \low, ror #8 * \byte + 16
  str r12, [r1, #8 * \byte + \offset]
  str r2, [r1, #8 * \byte + \offset + 16]
.endm

.macro pack_words
  ldr r9, [r0, r3]
  ldr r10, [r0, r4]
  ldr r11, [r0, r5]
  ldr r8, [r0], #4
  pack_two r8, r9, 0, 0
  pack_two r8, r9, 1, 0
  pack_two r10, r11, 0, 4
  pack_two r10, r11, 1, 4
  add.w r1, r1, #32
.endm

function sm_pack_runs_s8_m4
  push {r4-r11, lr}
  ldm r2, {r3-r8}
  sub r9, r7, r6
  push {r6, r9}
  mov r7, r8
  mov lr, #-1
  lsl lr, lr, #SM_FIELD_BITS
1:
  subs r6, r6, #8
  blt.w 3f
2:
  pack_words
  pack_words
  subs r6, r6, #8
  bge 2b
3:
  ands r6, r6, #7
  bne 5f
4:
  ldr r6, [sp]
  ldr r2, [sp, #4]
  add r0, r0, r2
  subs r7, r7, #1
  bne 1b
  add sp, sp, #8
  pop {r4-r11, pc}
5:
  cmp.w r6, #4
  blt.w 6f
  pack_words
  subs r6, r6, #4
  beq 4b
6:
  ldrsb r9, [r0, r3]
  ldrsb r10, [r0, r4]
  ldrsb r11, [r0, r5]
  ldrsb r8, [r0], #1
  add r8, r8, r9, lsl #SM_FIELD_BITS
  add r10, r10, r11, lsl #SM_FIELD_BITS
  str r10, [r1, #4]
  str r8, [r1], #8
  subs r6, r6, #1
  bne 6b
  b 4b

/* ---- sm_pack_patches_s8: r0, r2 and r3 read the three runs. RAM has no wait states, so bytes are loaded singly. ---- */

.macro load_place offset, first, second, third
  ldrsb.w \first, [r0, #\offset]
  ldrsb.w \second, [r2, #\offset]
  ldrsb.w \third, [r3, #\offset]
.endm

.macro store_place offset, first, second, third
  add \first, \first, \second, lsl #SM_FIELD_BITS
  add \second, \second, \third, lsl #SM_FIELD_BITS
  str.w \first, [r1, #8 * (\offset)]
  str.w \second, [r1, #8 * (\offset) + 4]
.endm

/* Packs `count` places, three or two at a time. The runs then move on by `step`. */
.macro pack_places count, step
  .set place, 0
.rept \count / 3
  load_place place, r4, r5, r6
  load_place place + 1, r7, r8, r9
  load_place place + 2, r10, r11, r12
  store_place place, r4, r5, r6
  store_place place + 1, r7, r8, r9
  store_place place + 2, r10, r11, r12
  .set place, place + 3
.endr
.if \count % 3
  load_place place, r4, r5, r6
.if \count % 3 == 2
  load_place place + 1, r7, r8, r9
  store_place place + 1, r7, r8, r9
.endif
  store_place place, r4, r5, r6
.endif
  add.w r0, r0, \step
  add.w r2, r2, \step
  add.w r3, r3, \step
  add.w r1, r1, #8 * \count
.endm

/* Short runs are common in a network's first layers, and need no inner loop. The stack holds the end of the words. */
.macro short_runs length
.Lruns_of_\length:
  mov.w lr, r6
  mul r7, r7, r5
  add.w r7, r1, r7, lsl #3
  push.w {r7}
1:
  pack_places \length, lr
  ldr.w r4, [sp]
  cmp.w r1, r4
  bne.w 1b
  pop {r3-r11, pc}
.endm

/* The stack holds: the length, the bytes from a run's end to the next run, and the sets that are left. */
function sm_pack_patches_s8_m4
  push {r4-r11, lr}
  ldm.w r2, {r2-r7}
  add.w r2, r0, r2
  add.w r3, r0, r4
  cmp.w r5, #8
  beq.w .Lruns_of_8
  cmp.w r5, #9
  beq.w .Lruns_of_9
  sub.w r6, r6, r5
  push.w {r5-r7}
  mov.w lr, r5
1:
  subs.w lr, lr, #16
  blt.w 3f
2:
  pack_places 16, #16
  subs.w lr, lr, #16
  bge.w 2b
3:
  lsls.w lr, lr, #29
  bcc.w 4f
  pack_places 8, #8
4:
  bne.w 6f
5:
  ldr.w lr, [sp]
  ldr.w r4, [sp, #4]
  ldr.w r5, [sp, #8]
  add.w r0, r0, r4
  add.w r2, r2, r4
  add.w r3, r3, r4
  subs.w r5, r5, #1
  str.w r5, [sp, #8]
  bne.w 1b
  add.w sp, sp, #12
  pop {r4-r11, pc}
6:
  pack_places 1, #1
  subs.w lr, lr, #1 << 29
  bne.w 6b
  b.w 5b
  short_runs 8
  short_runs 9

/* ---- sm_product_tiles_s8: four 64-bit sums in r4-r11, at three MACs for each SMLAL. s0-s15 are scalings. ---- */

#define UNROLLED_TAPS 32
#define TAP_BYTES 32
/* The stack holds these. */
#define PATCHES 0
#define FILTERS 4
#define OUT 8
#define OUT_STEP 12
#define TILES 16
#define FILTERS_END 20
#define SKIPPED 24
#define FINISH 28
#define ENTRY 32
#define HIGH_START 36

/* Each middle field is the total of two sums, of which one is known from an outer field. This leaves the first
 * channel's sums in r2, r3 and \low2, and the second's in \low1, \high1 and \high2. */
.macro separate low1, high1, low2, high2
  ubfx r2, \low1, #0, #SM_FIELD_BITS
  ubfx r3, \low2, #0, #SM_FIELD_BITS
  subs \low1, \low1, r3, lsl #SM_FIELD_BITS
  sbc \high1, \high1, r3, lsr #32 - SM_FIELD_BITS
  middle \low1, \high1
  subs \low2, \low2, \high1, lsl #SM_FIELD_BITS
  sbc \high2, \high2, \high1, lsr #32 - SM_FIELD_BITS
  middle \low2, \high2
.endm

.macro middle low, high
  lsr \low, \low, #SM_FIELD_BITS
  bfi \low, \high, #32 - SM_FIELD_BITS, #2 * SM_FIELD_BITS - 32
  lsr \high, \high, #2 * SM_FIELD_BITS - 32
.endm

.macro finish_channel linear, a, b, c, gain, bias, multiplier, nudge, s0, s1, s2, s3
  vmov \gain, \bias, \s0, \s1
  vmov \multiplier, \nudge, \s2, \s3
.irp sum, \a, \b, \c
  mla \sum, \sum, \gain, \bias
.endr
.irp sum, \a, \b, \c
  round \linear, \sum, \gain, \multiplier, \nudge, \bias
.endr
.endm

.macro store_channel channel, a, b, c
  strb.w \a, [r0, #\channel]
  strb \b, [r12, #\channel]
  strb \c, [lr, #\channel]
.endm

.macro finish_bytes linear
  str.w r0, [sp, #PATCHES]
  separate r4, r5, r6, r7
  finish_channel \linear, r2, r3, r6, r0, r1, r12, lr, s0, s1, s2, s3
  finish_channel \linear, r4, r5, r7, r0, r1, r12, lr, s4, s5, s6, s7
  ldr r0, [sp, #OUT]
  ldr r1, [sp, #OUT_STEP]
  add r12, r0, r1
  add lr, r12, r1
  add r1, lr, r1
  str r1, [sp, #OUT]
  store_channel 0, r2, r3, r6
  store_channel 1, r4, r5, r7
  separate r8, r9, r10, r11
  finish_channel \linear, r2, r3, r10, r4, r5, r6, r7, s8, s9, s10, s11
  finish_channel \linear, r8, r9, r11, r4, r5, r6, r7, s12, s13, s14, s15
  store_channel 2, r2, r3, r10
  store_channel 3, r8, r9, r11
.endm

.macro keep_channel add, channel, a, b, c
.if \add
  ldr r0, [lr, #12 * SM_MOST_TILES * \channel]
  ldr r1, [lr, #12 * SM_MOST_TILES * \channel + 4]
  ldr r12, [lr, #12 * SM_MOST_TILES * \channel + 8]
  add \a, \a, r0
  add \b, \b, r1
  add \c, \c, r12
.endif
  str \a, [lr, #12 * SM_MOST_TILES * \channel]
  str \b, [lr, #12 * SM_MOST_TILES * \channel + 4]
  str \c, [lr, #12 * SM_MOST_TILES * \channel + 8]
.endm

.macro finish_sums add
  ldr r1, [sp, #SKIPPED]
  ldr lr, [sp, #OUT]
  add r0, r0, r1
  add r1, lr, #12
  str r0, [sp, #PATCHES]
  str r1, [sp, #OUT]
  separate r4, r5, r6, r7
  keep_channel \add, 0, r2, r3, r6
  keep_channel \add, 1, r4, r5, r7
  separate r8, r9, r10, r11
  keep_channel \add, 2, r2, r3, r10
  keep_channel \add, 3, r8, r9, r11
.endm

.macro sum_taps name
  .balign 4
.Ltaps_\name:
.rept UNROLLED_TAPS
  ldr r2, [r0], #4
  ldr r12, [r1], #4
  ldr r3, [r0], #4
  ldr lr, [r1], #4
  smlal r4, r5, r2, r12
  smlal r6, r7, r3, r12
  smlal r8, r9, r2, lr
  smlal r10, r11, r3, lr
.endr
  ldr r2, [sp, #FILTERS_END]
  cmp r1, r2
  bne .Ltaps_\name
.endm

/* Every sum starts at the offset, so each middle field starts at twice that. */
.macro next_tile
  ldr r0, [sp, #PATCHES]
  ldr r1, [sp, #FILTERS]
  ldr r2, [sp, #TILES]
  ldr r3, [sp, #ENTRY]
  ldr r5, [sp, #HIGH_START]
  subs r2, r2, #1
  bmi .Lproducts_done
  str r2, [sp, #TILES]
.irp low, r4, r6, r8, r10
  mov \low, #SM_TILE_OFFSET
.endr
.irp high, r7, r9, r11
  mov \high, r5
.endr
  bx r3
.endm

/* The loop is there twice, so that the commonest finish follows it without a jump. */
function sm_product_tiles_s8_m4
  push {r4-r11, lr}
  vldm r1, {s0-s15}
  ldm r0, {r0-r7}
  code_address r8, .Ltaps_relu
  cbz r7, 1f
  code_address r8, .Ltaps_other
1:
  rsb r9, r5, #0
  and r9, r9, #UNROLLED_TAPS - 1
  mov r10, #TAP_BYTES
  mla r8, r9, r10, r8
  add r5, r1, r5, lsl #3
  movw r9, #SM_TILE_OFFSET >> (31 - SM_FIELD_BITS)
  movt r9, #SM_TILE_OFFSET >> (48 - 2 * SM_FIELD_BITS)
  push {r0-r9}
  b .Lnext_tile
  sum_taps relu
  finish_bytes 0
.Lnext_tile:
  next_tile
.Lproducts_done:
  add sp, sp, #40
  pop {r4-r11, pc}

  sum_taps other
  ldr r2, [sp, #FINISH]
  cmp r2, #SM_FINISH_STORE
  bge 2f
  finish_bytes 1
  next_tile
2:
  bne 3f
  finish_sums 0
  next_tile
3:
  finish_sums 1
  next_tile

/* ---- sm_split_planes_s8: r1 and r3-r5 write the planes, and r6 is the step between columns. ---- */

.macro split_pair first, second
  pkhbt r12, \first, \second, lsl #16
  pkhtb lr, \second, \first, asr #16
  sxtb16 r10, r12
  sxtb16 r12, r12, ror #8
  sxtb16 r11, lr
  sxtb16 lr, lr, ror #8
  str r10, [r1], #4
  str r12, [r3], #4
  str r11, [r4], #4
  str lr, [r5], #4
.endm

.macro split_samples
  ldr r10, [r0]
  ldr r11, [r0, r6]
  add r0, r0, r6, lsl #1
  split_pair r10, r11
.endm

/* The stack holds: what is left of a row of the input, and of a plane's; the pairs; the padding. */
function sm_split_planes_s8_m4
  push {r4-r11, lr}
  ldm r2, {r3-r11}
  add r12, r3, r5
  add lr, r12, r4
  sub r7, r7, lr, lsl #2
  add r12, r3, r4, lsl #1
  mls r6, r12, r10, r6
  push {r6, r7}
  push {r4, r8}
  mov r7, r3
  mov r8, r5
  mov r6, r10
  add r3, r1, r11
  add r4, r3, r11
  add r5, r4, r11
1:
  cbz r7, 2f
  ldr r10, [sp, #4]
  ldr r11, [r0]
  add r0, r0, r6
  split_pair r10, r11
2:
  ldr r2, [sp]
  lsrs r2, r2, #1
  bcc.w 3f
  split_samples
3:
  beq.w 5f
4:
  split_samples
  split_samples
  subs r2, r2, #1
  bne 4b
5:
  cmp r8, #0
  beq.w 6f
  ldr r11, [sp, #4]
  ldr r10, [r0]
  split_pair r10, r11
6:
  ldr r10, [sp, #8]
  ldr r11, [sp, #12]
  add r0, r0, r10
.irp plane, r1, r3, r4, r5
  add \plane, \plane, r11
.endr
  subs r9, r9, #1
  bne 1b
  add sp, sp, #16
  pop {r4-r11, pc}

/* ---- sm_plane_tiles_s8: six sums in r4-r9, samples in r10-lr, and taps in r2 and r3. ----
 * The scaling is in s0-s3. s4-s10 hold the step between outputs, the finish's entry, the moves to the next tile's
 * samples and outputs, the end of the outputs, the first step, and the tile's last output.
 * The last step sets the carry. */

.macro dual first, sum, samples, taps
.if \first
  smuad \sum, \samples, \taps
.else
  smlad \sum, \samples, \taps, \sum
.endif
.endm

.macro two_outputs first, even, odd, samples
  dual \first, \even, \samples, r2
.if \first
  smultb \odd, \samples, r2
.else
  smlatb \odd, \samples, r2, \odd
.endif
.endm

.macro last_tap even, odd, samples
  smlabt \even, \samples, r3, \even
  smlad \odd, \samples, r3, \odd
.endm

.macro plane_step stride, first
  ldr.w r3, [r1, #16]
  ldr r2, [r1], #32
  ldr r10, [r0]
  ldr r11, [r0, #4]
  ldr r12, [r0, #8]
  ldr lr, [r0, #12]
.if \stride == 1
.if \first
  /* No sum has r9 yet, so the advance can be loaded with the rest. */
  ldr r9, [r1], #16
  adds r0, r0, r9
.endif
  two_outputs \first, r4, r5, r10
  two_outputs \first, r6, r7, r11
  two_outputs \first, r8, r9, r12
  last_tap r4, r5, r11
  last_tap r6, r7, r12
  last_tap r8, r9, lr
.if !\first
  ldr r2, [r1], #16
  adds.w r0, r0, r2
.endif
.else
  dual \first, r4, r10, r2
  dual \first, r5, r11, r2
  dual \first, r6, r12, r2
  dual \first, r7, lr, r2
  smlad r4, r11, r3, r4
  smlad r5, r12, r3, r5
  smlad r6, lr, r3, r6
  ldr r10, [r0, #16]
  ldr r11, [r0, #20]
  ldr r12, [r0, #24]
  ldr lr, [r1], #16
  dual \first, r8, r10, r2
  dual \first, r9, r11, r2
  smlad r7, r10, r3, r7
  smlad r8, r11, r3, r8
  smlad r9, r12, r3, r9
  adds r0, r0, lr
.endif
.endm

/* The outputs are written last first, so that a tile with fewer than six jumps over some. Each takes the same bytes. */
.macro finish_outputs finish
.irp sum, r9, r8, r7, r6, r5, r4
.if \finish == SM_FINISH_STORE
  str.w \sum, [r12]
.elseif \finish >= SM_FINISH_INT16
  add.w \sum, \sum, r3
  smmulr \sum, \sum, r10
.if \finish == SM_FINISH_INT16 + SM_FINISH_RELU
  usat \sum, #15, \sum
.else
  ssat \sum, #16, \sum
.endif
  strh.w \sum, [r12]
.else
  requantise \finish, \sum, r2, r3, r10, r11, lr
  strb.w \sum, [r12]
.endif
  sub.w r12, r12, r1
.endr
.endm

.macro plane_tiles name, stride
function \name
  push {r4-r11, lr}
  vldm r1, {s0-s3}
  ldm r0, {r0-r8}
  /* r9 takes the end of the finish, and r10 the bytes of code for one output. */
  code_address r9, .Lrelu_end\@
  mov r10, #20
  cmp r8, #SM_FINISH_LINEAR
  blt 1f
  code_address r9, .Llinear_end\@
  mov r10, #28
  beq 1f
  code_address r9, .Lstore_end\@
  mov r10, #8
  cmp r8, #SM_FINISH_INT16 + SM_FINISH_RELU
  blt 1f
  code_address r9, .Lrelu16_end\@
  mov r10, #20
  beq 1f
  code_address r9, .Llinear16_end\@
1:
  mls r9, r7, r10, r9
  mul r7, r7, r3
  add r2, r2, r7
  sub r2, r2, r3
  mla r6, r6, r4, r2
  add r4, r4, r7
  vmov s4, s5, r3, r9
  vmov s6, s7, r5, r4
  vmov s8, s9, r6, r1
  vmov s10, r2
  b .Ltile\@
  .balign 4

  finish_outputs SM_FINISH_RELU
.Lrelu_end\@:
  vmov r2, r3, s6, s7
  vmov r4, r1, s8, s9
  add r0, r0, r2
  add r12, r12, r3
  vmov s10, r12
  cmp.w r12, r4
  beq .Lplanes_done\@
.Ltile\@:
  plane_step \stride, 1
  bcs.w .Lsummed\@
.Lmore\@:
  plane_step \stride, 0
  bcs.w .Lsummed\@
  plane_step \stride, 0
  bcc.w .Lmore\@
.Lsummed\@:
  vmov r2, r3, s0, s1
  vmov r10, r11, s2, s3
  vmov r1, lr, s4, s5
  vmov r12, s10
  bx lr
  .balign 4
.Lplanes_done\@:
  pop {r4-r11, pc}
  finish_outputs SM_FINISH_LINEAR
.Llinear_end\@:
  b.w .Lrelu_end\@
  finish_outputs SM_FINISH_STORE
.Lstore_end\@:
  b.w .Lrelu_end\@
  finish_outputs (SM_FINISH_INT16+SM_FINISH_RELU)
.Lrelu16_end\@:
  b.w .Lrelu_end\@
  finish_outputs (SM_FINISH_INT16+SM_FINISH_LINEAR)
.Llinear16_end\@:
  b.w .Lrelu_end\@
.endm

plane_tiles sm_plane_tiles_s8_m4, 1
plane_tiles sm_strided_plane_tiles_s8_m4, 2

/* ---- sm_3x3_tiles_s8: sums, samples and taps as above. r0 reads the plane, and r1 writes the outputs. ---- */

#define ROW_BYTES (2 * SM_3X3_PITCH)
/* The stack holds what a tile's finish needs: the multiplier, the nudge, the step between outputs, the step to the
 * next tile's last output above a byte of shift, the last tile's samples, and the finish's entry. Then come these. */
#define TAPS_3X3 24
#define BIAS_3X3 48
#define CHANNEL_3X3 52 /* the next channel's filter, samples and last output, and the end of the filters */
/* Last: out_step, the step to the next tile, minus the bytes to the last tile, both entries, and plane_bytes. */
#define FRAME_3X3 92
#define FILTER_3X3_BYTES 40

/* In a filter's first row the sums start from the bias, which is in r9. */
.macro tap_3x3 operation, row, sum, samples, taps
.if \row
  \operation \sum, \samples, \taps, \sum
.else
  \operation \sum, \samples, \taps, r9
.endif
.endm

.macro row_3x3 stride, row
  ldr.w r2, [sp, #TAPS_3X3 + 8 * \row]
  ldr.w r3, [sp, #TAPS_3X3 + 8 * \row + 4]
.if \row == 0
  ldr.w r9, [sp, #BIAS_3X3]
.endif
  ldr.w r10, [r0, #ROW_BYTES * \row]
  ldr.w r11, [r0, #ROW_BYTES * \row + 4]
  ldr.w r12, [r0, #ROW_BYTES * \row + 8]
  ldr.w lr, [r0, #ROW_BYTES * \row + 12]
.if \stride == 1
  tap_3x3 smlad, \row, r4, r10, r2
  tap_3x3 smlatb, \row, r5, r10, r2
  tap_3x3 smlad, \row, r6, r11, r2
  tap_3x3 smlatb, \row, r7, r11, r2
  tap_3x3 smlad, \row, r8, r12, r2
  tap_3x3 smlatb, \row, r9, r12, r2
  last_tap r4, r5, r11
  last_tap r6, r7, r12
  last_tap r8, r9, lr
.else
  tap_3x3 smlad, \row, r4, r10, r2
  tap_3x3 smlad, \row, r5, r11, r2
  tap_3x3 smlad, \row, r6, r12, r2
  tap_3x3 smlad, \row, r7, lr, r2
  smlabt r4, r11, r3, r4
  smlabt r5, r12, r3, r5
  smlabt r6, lr, r3, r6
  ldr.w r10, [r0, #ROW_BYTES * \row + 16]
  ldr.w r11, [r0, #ROW_BYTES * \row + 20]
  ldr.w r12, [r0, #ROW_BYTES * \row + 24]
  tap_3x3 smlad, \row, r8, r10, r2
  tap_3x3 smlad, \row, r9, r11, r2
  smlabt r7, r10, r3, r7
  smlabt r8, r11, r3, r8
  smlabt r9, r12, r3, r9
.endif
.endm

/* As in finish_outputs, the last output comes first. None of this changes the flags. */
.macro finish_3x3 any_shift
.irp sum, r9, r8, r7, r6, r5, r4
  smmla \sum, \sum, r2, r3
.if \any_shift
  asr.w \sum, \sum, r11
  ssat \sum, #8, \sum
.else
  ssat \sum, #8, \sum, asr #SM_3X3_SHIFT
.endif
  strb.w \sum, [r1]
.ifc \sum, r4
  add.w r1, r1, r11, asr #8
.else
  sub.w r1, r1, r10
.endif
.endr
.endm

.macro tiles_3x3 name, stride
function \name
  push {r4-r11, lr}
  ldm r0, {r2-r8}
  code_address r10, .Lquick_end\@
  code_address r11, .Lany_end\@
  sub r10, r10, r4, lsl #4
  add r0, r4, r4, lsl #2
  sub r11, r11, r0, lsl #2
  sub.w r4, r4, #1
  mla r3, r4, r5, r3
  mla r6, r4, r5, r6
  mov.w r0, #ROW_BYTES * \stride
  mls r7, r0, r7, r0
  add.w r4, r1, #4 * FILTER_3X3_BYTES
  mov.w r12, r8
  push.w {r1-r7, r10-r12}
  sub.w sp, sp, #CHANNEL_3X3
.Lchannel\@:
  ldr.w lr, [sp, #CHANNEL_3X3]
  ldr.w r2, [sp, #CHANNEL_3X3 + 12]
  cmp.w lr, r2
  beq.w .Ldone_3x3\@
  add.w r0, sp, #TAPS_3X3
  ldm lr!, {r2-r11}
  stm.w r0, {r2-r8}
  add.w r0, sp, #CHANNEL_3X3 + 4
  ldm r0, {r0-r8}
  str.w lr, [sp, #CHANNEL_3X3]
  add.w r8, r0, r8
  str.w r8, [sp, #CHANNEL_3X3 + 4]
  add.w r8, r1, #1
  str.w r8, [sp, #CHANNEL_3X3 + 8]
  cmp.w r11, #SM_3X3_SHIFT
  it ne
  movne r6, r7
  orr r4, r11, r4, lsl #8
  sub.w r5, r0, r5
  strd r9, r10, [sp]
  add.w r2, sp, #8
  stm.w r2, {r3-r6}
  b.w .Ltile_3x3\@

  finish_3x3 0
.Lquick_end\@:
  beq.w .Lchannel\@
.Ltile_3x3\@:
.irp row, 0, 1, 2
  row_3x3 \stride, \row
.endr
  ldm sp, {r2, r3, r10-r12, lr}
  cmp.w r0, r12
  add.w r0, r0, #ROW_BYTES * \stride
  bx lr
  .balign 4
  finish_3x3 1
.Lany_end\@:
  bne.w .Ltile_3x3\@
  b.w .Lchannel\@
.Ldone_3x3\@:
  add.w sp, sp, #FRAME_3X3
  pop {r4-r11, pc}
.endm

tiles_3x3 sm_3x3_tiles_s8_m4, 1
tiles_3x3 sm_strided_3x3_tiles_s8_m4, 2

/* ---- sm_dense_blocks_s8: eight sums in r4-r11. A word of weights serves one filter raw and one widened. ---- */

#define DENSE_STEPS 11
#define DENSE_STEP_BYTES 136

.macro two_filters first, second, weights, inputs
  smlad \second, \weights, \inputs, \second
  sxtb16 \weights, \weights
  smlad \first, \weights, \inputs, \first
.endm

/* Both pointers stay a word behind, so that a step's last load of each can also advance it. */
.macro dense_step
  ldr.w r2, [r0, #4]
  ldr.w r3, [r1, #4]
  ldr.w r12, [r1, #8]
  ldr.w lr, [r1, #12]
  two_filters r4, r5, r3, r2
  two_filters r6, r7, r12, r2
  two_filters r8, r9, lr, r2
  ldr.w r3, [r1, #16]
  ldr r12, [r0, #8]!
  ldr.w lr, [r1, #20]
  two_filters r10, r11, r3, r2
  two_filters r4, r5, lr, r12
  ldr.w r2, [r1, #24]
  ldr.w r3, [r1, #28]
  ldr lr, [r1, #32]!
  two_filters r6, r7, r2, r12
  two_filters r8, r9, r3, r12
  two_filters r10, r11, lr, r12
.endm

/* s0-s4 hold: the inputs, the entry, the next sums, the end of the sums, the end of the inputs. */
function sm_dense_blocks_s8_m4
  push {r4-r11, lr}
  ldr r4, [sp, #36]
  subs r0, r0, #4
  add r7, r0, r4, lsl #3
  add r3, r2, r3, lsl #5
  movs r5, #DENSE_STEPS
  subs r4, r4, #1
  udiv r6, r4, r5
  mls r4, r6, r5, r4
  rsb r4, r4, #DENSE_STEPS - 1
  code_address r6, .Ldense_steps
  mov.w r5, #DENSE_STEP_BYTES
  mla r6, r4, r5, r6
  vmov s0, s1, r0, r6
  vmov s2, s3, r2, r3
  vmov s4, r7
.Ldense_block:
  ldm r1, {r4-r11}
  adds r1, r1, #28
  vmov r0, r3, s0, s1
  bx r3
  .balign 4
.Ldense_steps:
.rept DENSE_STEPS
  dense_step
.endr
  vmov r2, s4
  cmp r0, r2
  bne .Ldense_steps
  adds r1, r1, #4
  vmov r2, r3, s2, s3
  sub r5, r5, r4
  sub r7, r7, r6
  sub r9, r9, r8
  sub r11, r11, r10
.irp sum, r5, r7, r9, r11
  asr \sum, \sum, #8
.endr
  stm r2!, {r4-r11}
  vmov s2, r2
  cmp r2, r3
  bne .Ldense_block
  pop {r4-r11, pc}

/* ---- sm_dense_rows_s8: four sums in r4-r7, with one stride in r8 and three in r9. ---- */

.macro row_word sum, weights
  sxtb16 lr, \weights
  sxtb16 \weights, \weights, ror #8
  smlad \sum, lr, r2, \sum
  smlad \sum, \weights, r3, \sum
.endm

.macro rows_word
  ldr.w r3, [r1, #4]
  ldr r2, [r1], #8
  ldr r10, [r0, r8]
  ldr r11, [r0, r8, lsl #1]
  ldr r12, [r0, r9]
  row_word r5, r10
  row_word r6, r11
  row_word r7, r12
  ldr r10, [r0], #4
  row_word r4, r10
.endm

/* The stack holds: the rows, the inputs, the next sums, the end of the sums. s0 holds the end of the inputs. */
function sm_dense_rows_s8_m4
  push {r4-r11, lr}
  ldr r8, [sp, #36]
  ldr r4, [sp, #40]
  add r9, r8, r8, lsl #1
  add r3, r2, r3, lsl #4
  push {r0-r3}
  add r4, r1, r4, lsl #3
  vmov s0, r4
1:
.irp sum, r4, r5, r6, r7
  movs \sum, #0
.endr
  b 3f
  .balign 4
2:
.rept 8
  rows_word
.endr
3:
  vmov r2, s0
  subs r2, r2, r1
  cmp r2, #64
  bge 2b
  cbz r2, 4f
  .balign 4
  rows_word
  b 3b
4:
  ldm sp, {r0-r3}
  stm r2!, {r4-r7}
  add r0, r0, r8, lsl #2
  str r0, [sp]
  str r2, [sp, #8]
  cmp r2, r3
  bne 1b
  add sp, sp, #16
  pop {r4-r11, pc}

#endif

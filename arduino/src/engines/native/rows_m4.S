/* The Cortex-M4 forms of the loops in rows.h. Loads stand together, since each after the first takes one cycle. */
#include "rows.h"
#if SM_TUNED
#include "preamble_m4.h"

/* ---- sm_fir_row_s8: three 64-bit sums in r2-r7 give six outputs, at four MACs for each SMLAL. ----
 * The steps are unrolled, last first, and entered part-way, so there is no inner loop. */

#define STEP_BYTES 40

/* \a and \b take this step's two sample words; \c and \d still hold the two after them. */
.macro fir_step step, a, b, c, d
  ldr.w \a, [r0, #8 * (\step)]
  ldr.w \b, [r0, #8 * (\step) + 4]
  ldr.w r12, [r1, #8 * (\step)]
  ldr.w lr, [r1, #8 * (\step) + 4]
  smlal r2, r3, \a, r12
  smlal r4, r5, \b, r12
  smlal r6, r7, \c, r12
  smlal r2, r3, \b, lr
  smlal r4, r5, \c, lr
  smlal r6, r7, \d, lr
.endm

/* A sum's middle field is a whole output. The output between two sums is one's top field plus the next's lowest. */
.macro fir_middle low, high
  lsr \low, \low, #SM_FIELD_BITS
  bfi \low, \high, #32 - SM_FIELD_BITS, #2 * SM_FIELD_BITS - 32
.endm

.macro fir_between high, next_low
  ubfx r11, \next_low, #0, #SM_FIELD_BITS
  add \high, r11, \high, asr #2 * SM_FIELD_BITS - 32
.endm

.macro fir_store add, offset, first, second
  .if \add
  ldr r11, [r8, #\offset]
  ldr r9, [r8, #\offset + 4]
  add \first, \first, r11
  add \second, \second, r9
  .endif
  str \first, [r8, #\offset]
  str \second, [r8, #\offset + 4]
.endm

.macro fir_row name, add
function \name
  push {r4-r11, lr}
  ldr.w r4, [sp, #36]
  add r3, r3, r3, lsl #1
  add r3, r0, r3, lsl #2
  lsl r12, r4, #3
  mov.w r5, #STEP_BYTES
  code_address lr, .Lsteps_end\@
  mls lr, r4, r5, lr
  /* The stack holds: the next output, the end of the samples, the offset of the first words, the entry point. */
  push {r2, r3, r12, lr}
  movs r7, #0
  b .Lblock\@
  .balign 4

  .set step, SM_FIR_MAX_STEPS
  .rept SM_FIR_MAX_STEPS / 2
  .set step, step - 2
  fir_step step + 1, r8, r9, r10, r11
  fir_step step, r10, r11, r8, r9
  .endr
.Lsteps_end\@:

  ldr r8, [sp]
  ldr r12, [sp, #8]
  ldr lr, [sp, #12]
  ubfx r10, r2, #0, #SM_FIELD_BITS
  fir_middle r2, r3
  fir_between r3, r4
  fir_middle r4, r5
  fir_between r5, r6
  fir_middle r6, r7
  fir_store \add, 0, r10, r2
  fir_store \add, 8, r3, r4
  fir_store \add, 16, r5, r6
  ldr r9, [sp, #4]
  add r8, r8, #24
  str r8, [sp]
  adds r0, r0, #12
  cmp r0, r9
  beq .Ldone\@
.Lblock\@:
  add r12, r0, r12
  mov r4, #SM_FIELD_OFFSET
  ldr r8, [r12]
  ldr r9, [r12, #4]
  /* The last block's top field belongs to this block's first output. */
  add r2, r4, r7, asr #2 * SM_FIELD_BITS - 32
  mov r6, r4
  mov r3, #SM_FIELD_OFFSET >> (32 - SM_FIELD_BITS)
  mov r5, r3
  mov r7, r3
  mov r10, r8
  mov r11, r9
  bx lr
.Ldone\@:
  add sp, sp, #16
  pop {r4-r11, pc}
.endm

fir_row sm_fir_row_s8_m4, 0
fir_row sm_fir_row_add_s8_m4, 1

/* ---- The two SMLAD loops hold four sums in r4-r7 and share their outer loop. ---- */

.macro quads_begin
  push {r4-r11, lr}
  ldr r12, [sp, #40]
  add r3, r2, r3, lsl #4
  add lr, r1, r12, lsl #2
  ldr r8, [sp, #36]
  /* The stack holds: the rows, the weights, the next output, the end of the outputs. */
  push {r0-r3}
.endm

/* Runs \body until the weights end, \unrolled times between tests while that many words are left. */
.macro quads_loop body, unrolled, advance:vararg
1:
  movs r4, #0
  movs r5, #0
  movs r6, #0
  movs r7, #0
  sub r2, lr, r1
  cmp r2, #4 * \unrolled
  blt 3f
2:
  .rept \unrolled
  \body
  .endr
  subs r2, lr, r1
  beq 4f
  cmp r2, #4 * \unrolled
  bge 2b
3:
  \body
  cmp r1, lr
  bne 3b
4:
  ldm sp, {r0-r3}
  stm r2!, {r4-r7}
  add r0, r0, \advance
  str r0, [sp]
  str r2, [sp, #8]
  cmp r2, r3
  bne 1b
  add sp, sp, #16
  pop {r4-r11, pc}
.endm

/* Four values in \values against the even weights in r2 and the odd in r3. */
.macro dot_word sum, values
  sxtb16 r12, \values
  sxtb16 \values, \values, ror #8
  smlad \sum, r12, r2, \sum
  smlad \sum, \values, r3, \sum
.endm

.macro dot_four_words
  ldr r10, [r0, r8]
  ldr r11, [r0, r8, lsl #1]
  ldr r3, [r1], #4
  sxtb16 r2, r3
  sxtb16 r3, r3, ror #8
  dot_word r5, r10
  dot_word r6, r11
  ldr r11, [r0, r9]
  ldr r10, [r0], #4
  dot_word r7, r11
  dot_word r4, r10
.endm

function sm_dot_rows_s8_m4
  quads_begin
  add r9, r8, r8, lsl #1
  quads_loop dot_four_words, 4, r8, lsl #2

/* Two rows, regrouped so that each SMLAD sees one time step of both. */
.macro weigh_pair
  ldr r2, [r1], #4
  ldr r10, [r0]
  ldr r11, [r0, r8]
  add r0, r0, r8, lsl #1
  pkhbt r3, r10, r11, lsl #16
  pkhtb r9, r11, r10, asr #16
  sxtb16 r10, r3
  sxtb16 r3, r3, ror #8
  sxtb16 r11, r9
  sxtb16 r9, r9, ror #8
  smlad r4, r10, r2, r4
  smlad r5, r3, r2, r5
  smlad r6, r11, r2, r6
  smlad r7, r9, r2, r7
.endm

function sm_weigh_rows_s8_m4
  quads_begin
  quads_loop weigh_pair, 6, #4

/* ---- sm_dot_block_s8: two filters' sums in r4-r7 and r8-r11, which leaves no register for counting. ----
 * The second filter's weights are used as they lie, with the first's below them; that share is taken out at the end.
 * r0 stays a word behind the patches, so that a step's last load can also advance it. */

/* SMLAD keeps the flags, so the step's last pair can test for the end while r2 is free. */
.macro block_pair pair, tests=1
  ldr r12, [r0, #16 * \pair + 4]
  ldr lr, [r0, #16 * \pair + 8]
  ldr r3, [r1], #4
.if \pair == 3 && \tests
  ldr.w r2, [sp, #16]
  cmp.w r0, r2
.endif
  sxtb16 r2, r3
  smlad r4, r12, r2, r4
  smlad r5, lr, r2, r5
  smlad r8, r12, r3, r8
  smlad r9, lr, r3, r9
  ldr r12, [r0, #16 * \pair + 12]
.if \pair == 3
  ldr lr, [r0, #64]!
.else
  ldr lr, [r0, #16 * \pair + 16]
.endif
  smlad r6, r12, r2, r6
  smlad r7, lr, r2, r7
  smlad r10, r12, r3, r10
  smlad r11, lr, r3, r11
.endm

function sm_dot_block_s8_m4
  push {r4-r11, lr}
  ldr r4, [sp, #36]
  add r3, r2, r3, lsl #5
  subs r0, r0, #4
  add r4, r0, r4, lsl #6
  subs r4, r4, #64
  /* The stack holds: the patches, a spare word, the next output, the end of the outputs, the patches' last step. */
  push {r0-r4}
1:
.irp sum, r4, r5, r6, r7, r8, r9, r10, r11
  mov \sum, #0
.endr
2:
.irp pair, 0, 1, 2, 3
  block_pair \pair
.endr
  bne 2b
  sub r8, r8, r4
  sub r9, r9, r5
  sub r10, r10, r6
  sub r11, r11, r7
.irp sum, r8, r9, r10, r11
  asr \sum, \sum, #8
.endr
  ldr r2, [sp, #8]
  ldr r3, [sp, #12]
  ldr r0, [sp]
  stm r2!, {r4-r11}
  str r2, [sp, #8]
  cmp r2, r3
  bne 1b
  add sp, sp, #20
  pop {r4-r11, pc}

/* A filter's four sums, less `shift` bits, become outputs in place. r1 points at its scaling, and moves past it. */
.macro relu_filter shift, sums:vararg
  ldm r1!, {r2, r3, r12}
  mvn r12, r12
.irp sum, \sums
.if \shift
  add \sum, r2, \sum, asr #\shift
.else
  add.w \sum, r2, \sum
.endif
  smmlar \sum, \sum, r3, \sum
  asr \sum, \sum, r12
  sub \sum, \sum, #255
  ssat \sum, #8, \sum, asr #1
.endr
.endm

.macro store_two first, second
  strb \first, [r2]
  strb \second, [r2, #1]
.endm

/* The stack holds: the patches, the step between positions, the next output, the end of the outputs, the patches'
 * last step, the next scaling, and whether the steps are odd, since the loop does two at a time. */
function sm_relu_block_s8_m4
  push {r4-r11, lr}
  ldr r7, [sp, #36]
  ldr r8, [sp, #40]
  subs r0, r0, #4
  lsls r3, r3, #1
  mov r4, r2
  adds r5, r2, r3
  and r9, r7, #1
  add r7, r0, r7, lsl #6
  subs r7, r7, #64
  push {r0, r3-r5, r7-r9}
1:
  ldr.w r2, [sp, #24]
.irp sum, r4, r5, r6, r7, r8, r9, r10, r11
  mov \sum, #0
.endr
  cmp r2, #0
  bne.n 3f
2:
.irp pair, 0, 1, 2, 3
  block_pair \pair, 0
.endr
3:
.irp pair, 0, 1, 2, 3
  block_pair \pair
.endr
  bne 2b
  mov lr, r1
  ldr r1, [sp, #20]
  sub r8, r8, r4
  sub r9, r9, r5
  sub r10, r10, r6
  sub r11, r11, r7
  relu_filter 0, r4, r5, r6, r7
  relu_filter 8, r8, r9, r10, r11
  str r1, [sp, #20]
  mov r1, lr
  ldm sp, {r0, r3, r12, lr}
  strb r4, [r12]
  strb r8, [r12, #1]
  add r2, r12, r3
  store_two r5, r9
  add r2, r2, r3
  store_two r6, r10
  add r2, r2, r3
  store_two r7, r11
  add r12, r12, #2
  str r12, [sp, #8]
  cmp r12, lr
  bne 1b
  add sp, sp, #28
  pop {r4-r11, pc}

/* ---- sm_fir_row_add_f32: eight sums in s0-s7, and twelve samples in three banks that take turns. ----
 * VMUL and VADD take a cycle each if the product is not used at once, where VFMA takes three. */

.macro four_macs tap, sum0, sum1, sum2, sum3, x0, x1, x2, x3
  vmul.f32 s8, s\x0, s\tap
  vmul.f32 s9, s\x1, s\tap
  vmul.f32 s10, s\x2, s\tap
  vmul.f32 s11, s\x3, s\tap
  vadd.f32 s\sum0, s\sum0, s8
  vadd.f32 s\sum1, s\sum1, s9
  vadd.f32 s\sum2, s\sum2, s10
  vadd.f32 s\sum3, s\sum3, s11
.endm

.macro float_tap tap, x0, x1, x2, x3, x4, x5, x6, x7
  four_macs \tap, 0, 1, 2, 3, \x0, \x1, \x2, \x3
  four_macs \tap, 4, 5, 6, 7, \x4, \x5, \x6, \x7
.endm

.macro float_step x0, x1, x2, x3, x4, x5, x6, x7, x8, x9, xa, xb
  vldm r5!, {s\x8-s\xb}
  vldm r6!, {s12-s15}
  float_tap 12, \x0, \x1, \x2, \x3, \x4, \x5, \x6, \x7
  float_tap 13, \x1, \x2, \x3, \x4, \x5, \x6, \x7, \x8
  float_tap 14, \x2, \x3, \x4, \x5, \x6, \x7, \x8, \x9
  float_tap 15, \x3, \x4, \x5, \x6, \x7, \x8, \x9, \xa
  cmp.w r6, r4
.endm

function sm_fir_row_add_f32_m4
  push {r4-r6, lr}
  ldr r4, [sp, #16]
  vpush {s16-s27}
  add r4, r1, r4, lsl #4
1:
  mov r6, r1
  vldm r2, {s0-s7}
  vldm r0!, {s16-s23}
  mov r5, r0
2:
  float_step 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27
  beq 3f
  float_step 20, 21, 22, 23, 24, 25, 26, 27, 16, 17, 18, 19
  beq 3f
  float_step 24, 25, 26, 27, 16, 17, 18, 19, 20, 21, 22, 23
  bne 2b
3:
  vstm r2!, {s0-s7}
  subs r3, r3, #1
  bne 1b
  vpop {s16-s27}
  pop {r4-r6, pc}

/* ---- sm_weigh_rows_f32 and _f16: eight sums in s0-s7, and a row's eight values in s16-s23. ---- */

/* A value takes 2 to the power of \shift bytes. */
.macro weigh_row shift
.if \shift == 2
  vldm r5, {s16-s23}
.else
  vldm r5, {s20-s23}
  vcvtb.f32.f16 s16, s20
  vcvtt.f32.f16 s17, s20
  vcvtb.f32.f16 s18, s21
  vcvtt.f32.f16 s19, s21
  vcvtb.f32.f16 s20, s22
  vcvtt.f32.f16 s21, s22
  vcvtb.f32.f16 s22, s23
  vcvtt.f32.f16 s23, s23
.endif
  vldm r6!, {s12}
  add r5, r5, r12, lsl #\shift
  float_tap 12, 16, 17, 18, 19, 20, 21, 22, 23
  cmp r6, r4
.endm

.macro weigh_rows name, shift
function \name
  push {r4-r6, lr}
  ldr r12, [sp, #16]
  ldr r4, [sp, #20]
  vpush {s16-s23}
  vldm r1!, {s13}
  add r4, r1, r4, lsl #2
1:
  mov r5, r0
  mov r6, r1
.irp sum, 0, 1, 2, 3, 4, 5, 6, 7
  vmov.f32 s\sum, s13
.endr
2:
  weigh_row \shift
  beq 3f
  weigh_row \shift
  bne 2b
3:
  vstm r2!, {s0-s7}
  add r0, r0, #8 << \shift
  subs r3, r3, #1
  bne 1b
  vpop {s16-s23}
  pop {r4-r6, pc}
.endm

weigh_rows sm_weigh_rows_f32_m4, 2
weigh_rows sm_weigh_rows_f16_m4, 1

/* ---- sm_read_row_f32 and _f16: eight values at a time, then one. r1 is one step in bytes, and r12 three. ---- */

.macro load_four load
  \load r4, [r0]
  \load r5, [r0, r1]
  \load r6, [r0, r1, lsl #1]
  \load r7, [r0, r12]
  add r0, r0, r1, lsl #2
.endm

.macro widen_four a, b, c, d
  load_four ldrh
  vmov s\a, s\b, r4, r5
  vmov s\c, s\d, r6, r7
.irp value, \a, \b, \c, \d
  vcvtb.f32.f16 s\value, s\value
.endr
.endm

.macro read_row name, shift
function \name
  push {r4-r7}
  lsls r1, r1, #\shift
  add r12, r1, r1, lsl #1
  subs r3, r3, #8
  blt 2f
1:
.if \shift == 2
.rept 2
  load_four ldr
  stm r2!, {r4-r7}
.endr
.else
  widen_four 0, 1, 2, 3
  widen_four 4, 5, 6, 7
  vstm r2!, {s0-s7}
.endif
  subs r3, r3, #8
  bge 1b
2:
  adds r3, r3, #8
  ble 4f
3:
.if \shift == 2
  vldr s0, [r0]
.else
  ldrh r4, [r0]
  vmov s0, r4
  vcvtb.f32.f16 s0, s0
.endif
  add r0, r0, r1
  vstm r2!, {s0}
  subs r3, r3, #1
  bne 3b
4:
  pop {r4-r7}
  bx lr
.endm

read_row sm_read_row_f32_m4, 2
read_row sm_read_row_f16_m4, 1

#endif

/* The Cortex-M4 forms of the loops in halves.h. They are unrolled and entered part-way, to suit any length. */
#include "halves.h"
#if SM_TUNED
#include "preamble_m4.h"

/* ---- sm_product_block_s16: two filters' sums in r4-r7 and r8-r11. ----
 * r0 stays a word behind the patches, so that a step's last load can also advance it. r1 reads the filters. */

#define UNROLLED_STEPS 16
#define STEP_BYTES 60
/* The stack holds these. */
#define PATCHES 0
#define OUT 4
#define OUT_STEP 8
#define RELU 12
#define ENTRY 16
#define PATCHES_END 20
#define OUT_END 24

.macro product_step
  ldr.w r12, [r0, #4]
  ldr.w lr, [r0, #8]
  ldr r3, [r1], #4
  sxtb16 r2, r3
  sxtb16 r3, r3, ror #8
  smlad r4, r12, r2, r4
  smlad r5, lr, r2, r5
  smlad r8, r12, r3, r8
  smlad r9, lr, r3, r9
  ldr.w r12, [r0, #12]
  ldr lr, [r0, #16]!
  smlad r6, r12, r2, r6
  smlad r7, lr, r2, r7
  smlad r10, r12, r3, r10
  smlad r11, lr, r3, r11
.endm

.macro saturate_sums operation, bits
.irp sum, r4, r5, r6, r7, r8, r9, r10, r11
  \operation \sum, #\bits, \sum
.endr
.endm

function sm_product_block_s16_m4
  push {r4-r11, lr}
  ldm.w r0, {r0-r3, r6, r7}
  sub.w r0, r0, #4
  lsl.w r3, r3, #2
  code_address r8, .Lproduct_steps
  rsb.w r9, r6, #0
  and r9, r9, #UNROLLED_STEPS - 1
  mov.w r10, #STEP_BYTES
  mla r8, r9, r10, r8
  add.w r9, r0, r6, lsl #4
  add.w r10, r2, r3
  push.w {r0, r2, r3, r7-r10}
.Lnext_pair:
  ldr.w r0, [sp, #PATCHES]
  ldr.w r2, [sp, #ENTRY]
  ldr.w r8, [r1, #4]
  ldr r4, [r1], #8
  mov r5, r4
  mov r6, r4
  mov r7, r4
  mov r9, r8
  mov r10, r8
  mov r11, r8
  bx r2
  .balign 4
.Lproduct_steps:
.rept UNROLLED_STEPS
  product_step
.endr
  ldr.w r2, [sp, #PATCHES_END]
  cmp.w r0, r2
  bne.w .Lproduct_steps
  ldr.w r0, [sp, #RELU]
  ldr.w r12, [sp, #OUT]
  ldr.w lr, [sp, #OUT_STEP]
  ldr.w r3, [r1, #4]
  ldr r2, [r1], #8
.irp sum, r4, r5, r6, r7
  smmulr \sum, \sum, r2
.endr
.irp sum, r8, r9, r10, r11
  smmulr \sum, \sum, r3
.endr
  cmp.w r0, #0
  beq.w 2f
  saturate_sums usat, 15
1:
  pkhbt r4, r4, r8, lsl #16
  pkhbt r5, r5, r9, lsl #16
  pkhbt r6, r6, r10, lsl #16
  pkhbt r7, r7, r11, lsl #16
  add.w r0, r12, lr, lsl #1
  str.w r5, [r12, lr]
  str r4, [r12], #4
  str.w r6, [r0]
  str.w r7, [r0, lr]
  str.w r12, [sp, #OUT]
  ldr.w r0, [sp, #OUT_END]
  cmp.w r0, r12
  bne.w .Lnext_pair
  add.w sp, sp, #28
  pop {r4-r11, pc}
2:
  saturate_sums ssat, 16
  b.w 1b

/* ---- sm_fir_row_s16: six sums in r2-r7, three words of samples that take turns in r8-r10, and taps in r11 and r12.
 * Even and odd outputs meet the same words, with their taps one sample apart. lr is the end of the taps. ---- */

#define UNROLLED_TURNS 8
#define TURN_BYTES 108

.macro fir_step first, second, third
  ldr.w r12, [r1, #4]
  ldr r11, [r1], #8
  ldr \third, [r0], #4
  smlad r2, \first, r11, r2
  smlad r3, \first, r12, r3
  smlad r4, \second, r11, r4
  smlad r5, \second, r12, r5
  smlad r6, \third, r11, r6
  smlad r7, \third, r12, r7
.endm

/* The stack holds: the next samples, the taps, the next sums, the end of the sums, the entry. */
.macro fir_row name, add
function \name
  push {r4-r11, lr}
  ldr.w r4, [sp, #36]
  add.w lr, r1, r4, lsl #3
  add.w r3, r3, r3, lsl #1
  add.w r3, r2, r3, lsl #3
  /* Multiplying by 3 twice changes nothing modulo 8, so this is minus a third of the steps. */
  sub.w r4, r4, r4, lsl #2
  and r4, r4, #UNROLLED_TURNS - 1
  code_address r5, .Lfir_steps\@
  mov.w r6, #TURN_BYTES
  mla r4, r4, r6, r5
  push.w {r0-r4}
  mov.w r11, r2
.Lfir_block\@:
  ldr.w r0, [sp]
  ldr.w r1, [sp, #4]
  ldr.w r12, [sp, #16]
  ldr.w r9, [r0, #4]
  ldr r8, [r0], #8
  add.w r10, r0, #4
  str.w r10, [sp]
.if \add
  ldm.w r11, {r2-r7}
.else
.irp sum, r2, r3, r4, r5, r6, r7
  movs \sum, #0
.endr
.endif
  bx r12
  .balign 4
.Lfir_steps\@:
.rept UNROLLED_TURNS
  fir_step r8, r9, r10
  fir_step r9, r10, r8
  fir_step r10, r8, r9
.endr
  cmp.w r1, lr
  bne.w .Lfir_steps\@
  ldr.w r11, [sp, #8]
  ldr.w r12, [sp, #12]
  stm r11!, {r2-r7}
  str.w r11, [sp, #8]
  cmp.w r11, r12
  bne.w .Lfir_block\@
  add.w sp, sp, #20
  pop {r4-r11, pc}
.endm

fir_row sm_fir_row_s16_m4, 0
fir_row sm_fir_row_add_s16_m4, 1

/* ---- sm_weigh_rows_s16: six sums in r2-r7, a row's values in r8-r10, its weight in r11, and the stride in r12. ---- */

#define UNROLLED_ROWS 16
#define ROW_BYTES 44

.macro weigh_word values, first, second
  smlabb \first, \values, r11, \first
  smlatb \second, \values, r11, \second
.endm

/* The stack is as for sm_fir_row_s16, and lr is the end of the weights. */
function sm_weigh_rows_s16_m4
  push {r4-r11, lr}
  ldrd r12, r4, [sp, #36]
  lsl.w r12, r12, #1
  add.w lr, r1, r4, lsl #1
  add.w r3, r3, r3, lsl #1
  add.w r3, r2, r3, lsl #3
  rsb.w r4, r4, #0
  and r4, r4, #UNROLLED_ROWS - 1
  code_address r5, .Lweigh_rows
  mov.w r6, #ROW_BYTES
  mla r4, r4, r6, r5
  push.w {r0-r4}
.Lweigh_block:
  ldr.w r0, [sp]
  ldr.w r1, [sp, #4]
  ldr.w r8, [sp, #16]
  add.w r9, r0, #12
  str.w r9, [sp]
.irp sum, r2, r3, r4, r5, r6, r7
  movs \sum, #0
.endr
  bx r8
  .balign 4
.Lweigh_rows:
.rept UNROLLED_ROWS
  ldrsh r11, [r1], #2
  ldr.w r8, [r0]
  ldr.w r9, [r0, #4]
  ldr.w r10, [r0, #8]
  add.w r0, r0, r12
  weigh_word r8, r2, r3
  weigh_word r9, r4, r5
  weigh_word r10, r6, r7
.endr
  cmp.w r1, lr
  bne.w .Lweigh_rows
  ldr.w r8, [sp, #8]
  ldr.w r9, [sp, #12]
  stm r8!, {r2-r7}
  str.w r8, [sp, #8]
  cmp.w r8, r9
  bne.w .Lweigh_block
  add.w sp, sp, #20
  pop {r4-r11, pc}

#endif

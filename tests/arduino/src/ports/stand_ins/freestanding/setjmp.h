// As newlib's, for a Cortex-M. clang's builtins would be shorter, but its longjmp can overwrite its own target.
#pragma once
typedef void *jmp_buf[10];

__attribute__((naked, returns_twice)) static int setjmp(jmp_buf) {
  __asm__("mov r12, sp\n stmia r0, {r4-r12, lr}\n movs r0, #0\n bx lr");
}

__attribute__((naked, noreturn)) static void longjmp(jmp_buf, int) {
  __asm__("ldmia r0, {r4-r12, lr}\n mov sp, r12\n mov r0, r1\n bx lr");
}

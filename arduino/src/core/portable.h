/* Defines the sources' GNU extensions in standard C, for compilers other than GCC and clang. CMakeLists.txt has
   every file include this first. The attributes only ask for inlining, and for alignment that no desktop needs. */
#ifndef SM_PORTABLE_H
#define SM_PORTABLE_H
#if !defined(__GNUC__) && !defined(__clang__)

#include <float.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#ifndef __attribute__
#define __attribute__(list)
#endif
#define __FLT_MAX__ FLT_MAX
#define __builtin_memcpy memcpy
#define __builtin_memmove memmove
#define __builtin_memset memset
#define __builtin_abs abs
#define __builtin_clz(word) (31 - ilogb((double)(unsigned)(word)))
#define __builtin_fabsf fabsf
#define __builtin_rintf rintf
#define __builtin_sqrtf sqrtf
#define __builtin_isinf isinf
#define __builtin_inff() INFINITY
#define __builtin_nanf(payload) NAN

#endif
#endif

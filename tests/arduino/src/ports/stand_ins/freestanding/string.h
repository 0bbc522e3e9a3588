#pragma once
#define memcpy __builtin_memcpy

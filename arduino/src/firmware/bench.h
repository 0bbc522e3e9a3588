/* The requests that take one window from the host through the model, and time each step. */
#ifndef SM_BENCH_H
#define SM_BENCH_H

#include "link.h"

/* Each sends its own reply, or returns false if the request is malformed. Repeating a request is harmless. */
bool sm_bench_load(const sm_request *request);
bool sm_bench_prepare(const sm_request *request);
bool sm_bench_run(const sm_request *request);
bool sm_bench_read(const sm_request *request);

/* For when something else takes over the window and the tensors. */
void sm_bench_forget(void);

#endif

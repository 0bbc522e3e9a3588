/* A stream as the link's events, which docs/reference/protocol.md describes. */
#ifndef SM_STREAM_EVENTS_H
#define SM_STREAM_EVENTS_H

#include "stream.h"

#if SM_STREAMS
/* Sends the events of that protocol `version`, with `sequence`. Asking again with the same number changes nothing. */
void sm_stream_to_host(uint16_t sequence, uint8_t version, sm_units units);
#endif

#endif

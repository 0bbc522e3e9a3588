/* Checksummed COBS frames over the serial port. All numbers are little-endian, like the processor. */
#ifndef SM_LINK_H
#define SM_LINK_H

#include <stdbool.h>
#include <stdint.h>

#include "protocol.h"

typedef struct {
  uint8_t kind;
  uint16_t sequence;
  const uint8_t *payload; /* valid until the next sm_link_receive */
  uint32_t length;
} sm_request;

/* Takes waiting bytes up to the end of the next sound frame; false if there is none yet. */
bool sm_link_receive(sm_request *request);

/* One message is built at a time. What would not fit in SM_MAX_PAYLOAD is left out. */
void sm_link_begin(uint8_t kind, uint16_t sequence);
void sm_link_put(const void *bytes, uint32_t count);
void sm_link_put_u8(uint8_t value);
void sm_link_put_u32(uint32_t value);
void sm_link_put_text(const char *text);
void sm_link_send(void);

void sm_link_begin_reply(const sm_request *request);
void sm_link_send_error(const sm_request *request, sm_error_code code, const char *sentence);

uint32_t sm_read_u32(const uint8_t *bytes);
uint32_t sm_text_length(const char *text);
uint32_t sm_crc32(const void *bytes, uint32_t count);

#endif

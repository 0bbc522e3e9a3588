#include "link.h"

#include "../ports/port.h"

#define HEADER_BYTES 3
#define CHECKSUM_BYTES 4
#define MAX_BODY (HEADER_BYTES + SM_MAX_PAYLOAD + CHECKSUM_BYTES)
#define MAX_ENCODED (MAX_BODY + MAX_BODY / 254 + 1)
#define USB_PACKET 64
#define LONGEST_GROUP 0xFF

static uint8_t packet[USB_PACKET];
static uint32_t packet_length, packet_used;

static uint8_t incoming[MAX_ENCODED];
static uint32_t incoming_length; /* one over the capacity marks a frame that is too long */

static uint8_t body[MAX_BODY];
static uint32_t body_length;
static uint8_t outgoing[MAX_ENCODED + 3];

uint32_t sm_read_u32(const uint8_t *bytes) {
  return bytes[0] | (uint32_t)bytes[1] << 8 | (uint32_t)bytes[2] << 16 | (uint32_t)bytes[3] << 24;
}

uint32_t sm_text_length(const char *text) {
  /* Volatile, or compilers turn the loop into a call to a C library that may not be there. */
  const volatile char *end = text;
  while (*end) {
    end++;
  }
  return (uint32_t)(end - text);
}

uint32_t sm_crc32(const void *bytes, uint32_t count) {
  static const uint32_t by_nibble[16] = {0x00000000, 0x1DB71064, 0x3B6E20C8, 0x26D930AC, 0x76DC4190, 0x6B6B51F4,
                                         0x4DB26158, 0x5005713C, 0xEDB88320, 0xF00F9344, 0xD6D6A3E8, 0xCB61B38C,
                                         0x9B64C2B0, 0x86D3D2D4, 0xA00AE278, 0xBDBDF21C};
  uint32_t crc = 0xFFFFFFFF;
  for (const uint8_t *next = bytes; count; count--) {
    crc ^= *next++;
    crc = crc >> 4 ^ by_nibble[crc & 15];
    crc = crc >> 4 ^ by_nibble[crc & 15];
  }
  return ~crc;
}

/* Returns the decoded length, or 0 if the bytes are not COBS. */
static uint32_t decode_in_place(uint8_t *bytes, uint32_t count) {
  uint32_t read = 0;
  uint32_t written = 0;
  while (read < count) {
    uint32_t group = bytes[read];
    uint32_t end = read + group;
    if (end > count) {
      return 0;
    }
    for (read++; read < end; read++) {
      bytes[written++] = bytes[read];
    }
    if (group != LONGEST_GROUP && read < count) {
      bytes[written++] = 0;
    }
  }
  return written;
}

static uint32_t encode(const uint8_t *bytes, uint32_t count, uint8_t *encoded) {
  uint32_t group = 0;
  uint32_t written = 1;
  for (uint32_t read = 0; read < count; read++) {
    if (bytes[read]) {
      encoded[written++] = bytes[read];
    }
    if (!bytes[read] || written - group == LONGEST_GROUP) {
      encoded[group] = (uint8_t)(written - group);
      group = written++;
    }
  }
  encoded[group] = (uint8_t)(written - group);
  return written;
}

static bool finish_frame(sm_request *request) {
  uint32_t length = incoming_length <= MAX_ENCODED ? decode_in_place(incoming, incoming_length) : 0;
  incoming_length = 0;
  if (length < HEADER_BYTES + CHECKSUM_BYTES || length > MAX_BODY) {
    return false;
  }
  length -= CHECKSUM_BYTES;
  if (sm_crc32(incoming, length) != sm_read_u32(incoming + length)) {
    return false;
  }
  request->kind = incoming[0];
  request->sequence = (uint16_t)(incoming[1] | incoming[2] << 8);
  request->payload = incoming + HEADER_BYTES;
  request->length = length - HEADER_BYTES;
  return true;
}

bool sm_link_receive(sm_request *request) {
  for (;;) {
    if (packet_used == packet_length) {
      packet_used = 0;
      packet_length = sm_port_read(packet, sizeof packet);
      if (!packet_length) {
        return false;
      }
    }
    uint8_t byte = packet[packet_used++];
    if (!byte) {
      if (finish_frame(request)) {
        return true;
      }
    } else if (incoming_length < MAX_ENCODED) {
      incoming[incoming_length++] = byte;
    } else {
      incoming_length = MAX_ENCODED + 1;
    }
  }
}

void sm_link_begin(uint8_t kind, uint16_t sequence) {
  body_length = 0;
  sm_link_put_u8(kind);
  sm_link_put(&sequence, sizeof sequence);
}

void sm_link_put(const void *bytes, uint32_t count) {
  const uint8_t *next = bytes;
  for (; count && body_length < HEADER_BYTES + SM_MAX_PAYLOAD; count--) {
    body[body_length++] = *next++;
  }
}

void sm_link_put_u8(uint8_t value) {
  sm_link_put(&value, sizeof value);
}

void sm_link_put_u32(uint32_t value) {
  sm_link_put(&value, sizeof value);
}

void sm_link_put_text(const char *text) {
  sm_link_put(text, sm_text_length(text) + 1);
}

void sm_link_send(void) {
  uint32_t crc = sm_crc32(body, body_length);
  __builtin_memcpy(body + body_length, &crc, sizeof crc);
  /* The opening zero cuts off any text that was printed since the last frame. */
  outgoing[0] = 0;
  uint32_t length = 1 + encode(body, body_length + CHECKSUM_BYTES, outgoing + 1);
  outgoing[length++] = 0;
  /* A USB host may hold back a transfer that ends with a full packet. */
  if (length % USB_PACKET == 0) {
    outgoing[length++] = 0;
  }
  sm_port_write(outgoing, length);
}

void sm_link_begin_reply(const sm_request *request) {
  sm_link_begin(request->kind | SM_REPLY, request->sequence);
}

void sm_link_send_error(const sm_request *request, sm_error_code code, const char *sentence) {
  sm_link_begin(SM_ERROR, request->sequence);
  sm_link_put_u8(code);
  sm_link_put_text(sentence);
  sm_link_send();
}

/* The numbers of the wire protocol, which docs/reference/protocol.md describes. */
#ifndef SM_PROTOCOL_H
#define SM_PROTOCOL_H

#define SM_PROTOCOL_VERSION 3
#define SM_MAX_PAYLOAD 320

typedef enum {
  /* Requests. */
  SM_HELLO = 0x01,
  SM_ECHO = 0x02,
  SM_LOAD = 0x03,
  SM_PREPARE = 0x04,
  SM_RUN = 0x05,
  SM_READ = 0x06,
  SM_SENSOR = 0x07,
  SM_START = 0x08,
  SM_KEEP_ALIVE = 0x09,
  /* Events, which carry the sequence number of the request that set them off. */
  SM_LAYERS = 0x41,
  SM_SAMPLES = 0x42,
  SM_PREPARED = 0x43,
  SM_VERDICTS = 0x44,
  SM_STATUS = 0x45,
  SM_HEART_RATE = 0x46, /* from version 2 on, like the next two */
  SM_WORK = 0x47,
  SM_RESULT_WORDS = 0x48,
  SM_ROWS = 0x49, /* from version 3 on */
  /* A reply's kind is its request's with this bit set, or else SM_ERROR. */
  SM_REPLY = 0x80,
  SM_ERROR = 0xFF
} sm_kind;

typedef enum { SM_BAD_REQUEST = 1, SM_WINDOW_LOST = 2, SM_ENGINE_FAILED = 3 } sm_error_code;

typedef enum { SM_READ_INPUT, SM_READ_SPECTRUM, SM_READ_OUTPUT, SM_READ_VERDICTS } sm_readable;

typedef enum { SM_SENSOR_UNUSED, SM_SENSOR_STARTING, SM_SENSOR_READY, SM_SENSOR_MISSING } sm_sensor_state;

#endif

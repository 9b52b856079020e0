// Borders, names and compression over plain memory. The caller has checked every length; any thread may call.
#ifndef SCARFS_BULK_H
#define SCARFS_BULK_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define GEAR_BYTES 2048
#define WINDOW_BYTES 64

typedef struct {
  uint8_t *bytes;
  size_t size_bytes;
} span;

size_t find_border(const uint8_t *gear, span source, size_t from, unsigned bits);

// Null bytes if OpenSSL fails. The result of this and of `compress_frame` is the caller's to free.
span name_chunk(span key, span source);

// Looks for the system's zstd library. The next two need it.
bool load_zstd(void);

// Null bytes if it does not shrink enough.
span compress_frame(int level, span source);

bool decompress_frame(span frame, span into);

#endif

// Coding and sealing over plain memory. The caller has checked every length; any thread may call.
#ifndef SCARFS_STRIPE_H
#define SCARFS_STRIPE_H

#include <openssl/evp.h>
#include <stdbool.h>

#include "kernels.h"

#define KEY_BYTES 32
#define TAG_BYTES 16
#define NONCE_BYTES 12
#define MAX_UNITS 64

typedef struct {
  uint8_t *bytes;
  size_t size_bytes;
} span;

typedef enum { DONE, NOT_AUTHENTIC, CIPHER_FAILED } outcome;

typedef struct {
  combine_fn *combine;
  size_t rows, columns, payload_bytes;
  uint8_t matrix[MAX_UNITS * MAX_UNITS];
} coding;

// Fills `columns` data units and `rows` parity units. `keys` holds one key after another.
outcome encode_stripe(const coding *code, const uint8_t *plain, size_t plain_bytes, const uint8_t *keys,
                      uint8_t *const *units);

outcome open_unit(uint8_t *unit, size_t unit_bytes, const uint8_t *key);

void rebuild_payloads(const coding *code, uint8_t *const *known, uint8_t *const *wanted);

// A context for mask_piece, kept between calls because making one costs more than masking a small file.
EVP_CIPHER_CTX *new_mask_context(void);

outcome mask_piece(EVP_CIPHER_CTX *context, const uint8_t *key, uint64_t skip_bytes, const uint8_t *source,
                   uint8_t *target, size_t size_bytes);

// The same for seal_box.
EVP_CIPHER_CTX *new_box_context(void);

// `box` starts with the nonce. The parts are sealed after it as one message, and the tag comes last.
outcome seal_box(EVP_CIPHER_CTX *context, const uint8_t *key, const span *parts, size_t count, uint8_t *box);

#endif

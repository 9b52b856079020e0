#include "stripe.h"

#include <pthread.h>
#include <string.h>

// One block of every unit is coded and then sealed while all of them are still in the cache.
#define CACHED_BYTES (192 * 1024)
// A whole number of steps for every kernel and for OpenSSL's GCM loops.
#define BLOCK_STEP_BYTES 768
#define AES_BLOCK_BYTES 16
// OpenSSL counts in an int.
#define MAX_UPDATE_BYTES (1 << 30)

static const uint8_t zero_nonce[NONCE_BYTES];
static EVP_CIPHER *fetched_gcm;

static void fetch_gcm(void) { fetched_gcm = EVP_CIPHER_fetch(NULL, "AES-256-GCM", NULL); }

static size_t smaller(size_t left, size_t right) { return left < right ? left : right; }

static EVP_CIPHER_CTX *new_context(const EVP_CIPHER *cipher, const uint8_t *key, const uint8_t *nonce, bool sealing) {
  EVP_CIPHER_CTX *context = EVP_CIPHER_CTX_new();
  if (context && cipher && EVP_CipherInit_ex(context, cipher, NULL, key, nonce, sealing) == 1) return context;
  EVP_CIPHER_CTX_free(context);
  return NULL;
}

static EVP_CIPHER_CTX *new_gcm_context(const uint8_t *key, bool sealing) {
  static pthread_once_t once = PTHREAD_ONCE_INIT;
  pthread_once(&once, fetch_gcm);
  return new_context(fetched_gcm, key, zero_nonce, sealing);
}

static bool update(EVP_CIPHER_CTX *context, const uint8_t *source, uint8_t *target, size_t size_bytes) {
  for (size_t at = 0; at < size_bytes; at += MAX_UPDATE_BYTES) {
    const int asked = (int)smaller(size_bytes - at, MAX_UPDATE_BYTES);
    int done;
    if (EVP_CipherUpdate(context, target + at, &done, source + at, asked) != 1 || done != asked) return false;
  }
  return true;
}

static bool finish(EVP_CIPHER_CTX *context) {
  uint8_t nothing[AES_BLOCK_BYTES];
  int done;
  return EVP_CipherFinal_ex(context, nothing, &done) == 1;
}

static size_t block_bytes(const coding *code) {
  return CACHED_BYTES / (code->rows + code->columns) / BLOCK_STEP_BYTES * BLOCK_STEP_BYTES;
}

// Where a block of data can be read. Only one that reaches past the end of `plain` is copied, to be padded.
static const uint8_t *data_block(const uint8_t *plain, size_t plain_bytes, size_t start, size_t size_bytes,
                                 uint8_t *spare) {
  if (start + size_bytes <= plain_bytes) return plain + start;
  const size_t present = start < plain_bytes ? plain_bytes - start : 0;
  if (present) memcpy(spare, plain + start, present);
  memset(spare + present, 0, size_bytes - present);
  return spare;
}

outcome encode_stripe(const coding *code, const uint8_t *plain, size_t plain_bytes, const uint8_t *keys,
                      uint8_t *const *units) {
  const size_t k = code->columns, n = k + code->rows, block = block_bytes(code);
  EVP_CIPHER_CTX *contexts[MAX_UNITS] = {0};
  bool good = true;
  for (size_t unit = 0; good && unit < n; unit++) {
    contexts[unit] = new_gcm_context(keys + unit * KEY_BYTES, true);
    good = contexts[unit] != NULL;
  }
  for (size_t at = 0; good && at < code->payload_bytes; at += block) {
    const size_t size_bytes = smaller(block, code->payload_bytes - at);
    const uint8_t *sources[MAX_UNITS];
    uint8_t *targets[MAX_UNITS];
    for (size_t unit = 0; unit < n; unit++) {
      const size_t start = unit * code->payload_bytes + at;
      targets[unit] = units[unit] + at;
      sources[unit] = unit < k ? data_block(plain, plain_bytes, start, size_bytes, targets[unit]) : targets[unit];
    }
    code->combine(code->matrix, code->rows, k, sources, targets + k, size_bytes);
    for (size_t unit = 0; good && unit < n; unit++) good = update(contexts[unit], sources[unit], targets[unit], size_bytes);
  }
  for (size_t unit = 0; unit < n; unit++) {
    uint8_t *tag = units[unit] + code->payload_bytes;
    good = good && finish(contexts[unit]) &&
           EVP_CIPHER_CTX_ctrl(contexts[unit], EVP_CTRL_AEAD_GET_TAG, TAG_BYTES, tag) == 1;
    EVP_CIPHER_CTX_free(contexts[unit]);
  }
  return good ? DONE : CIPHER_FAILED;
}

outcome open_unit(uint8_t *unit, size_t unit_bytes, const uint8_t *key) {
  if (unit_bytes <= TAG_BYTES) return NOT_AUTHENTIC;
  const size_t payload_bytes = unit_bytes - TAG_BYTES;
  EVP_CIPHER_CTX *context = new_gcm_context(key, false);
  outcome result = CIPHER_FAILED;
  if (context && EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_SET_TAG, TAG_BYTES, unit + payload_bytes) == 1 &&
      update(context, unit, unit, payload_bytes)) {
    result = finish(context) ? DONE : NOT_AUTHENTIC;
  }
  EVP_CIPHER_CTX_free(context);
  return result;
}

void rebuild_payloads(const coding *code, uint8_t *const *known, uint8_t *const *wanted) {
  const size_t block = block_bytes(code);
  for (size_t at = 0; at < code->payload_bytes; at += block) {
    const uint8_t *sources[MAX_UNITS];
    uint8_t *targets[MAX_UNITS];
    for (size_t column = 0; column < code->columns; column++) sources[column] = known[column] + at;
    for (size_t row = 0; row < code->rows; row++) targets[row] = wanted[row] + at;
    code->combine(code->matrix, code->rows, code->columns, sources, targets, smaller(block, code->payload_bytes - at));
  }
}

EVP_CIPHER_CTX *new_mask_context(void) { return new_context(EVP_aes_256_ctr(), NULL, NULL, true); }

outcome mask_piece(EVP_CIPHER_CTX *context, const uint8_t *key, uint64_t skip_bytes, const uint8_t *source,
                   uint8_t *target, size_t size_bytes) {
  uint8_t counter[AES_BLOCK_BYTES] = {0}, skipped[AES_BLOCK_BYTES] = {0};
  const uint64_t block = skip_bytes / AES_BLOCK_BYTES;
  for (int byte = 0; byte < 8; byte++) counter[AES_BLOCK_BYTES - 1 - byte] = (uint8_t)(block >> 8 * byte);
  const bool good = EVP_CipherInit_ex(context, NULL, NULL, key, counter, true) == 1 &&
                    update(context, skipped, skipped, skip_bytes % AES_BLOCK_BYTES) &&
                    update(context, source, target, size_bytes);
  return good ? DONE : CIPHER_FAILED;
}

EVP_CIPHER_CTX *new_box_context(void) { return new_gcm_context(NULL, true); }

outcome seal_box(EVP_CIPHER_CTX *context, const uint8_t *key, const span *parts, size_t count, uint8_t *box) {
  bool good = EVP_CipherInit_ex(context, NULL, NULL, key, box, true) == 1;
  uint8_t *target = box + NONCE_BYTES;
  for (size_t index = 0; good && index < count; target += parts[index++].size_bytes) {
    good = update(context, parts[index].bytes, target, parts[index].size_bytes);
  }
  good = good && finish(context) && EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_GET_TAG, TAG_BYTES, target) == 1;
  return good ? DONE : CIPHER_FAILED;
}

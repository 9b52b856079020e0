#include "bulk.h"

#include <dlfcn.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "../../native/mac.h"

#define SAMPLES 64
#define SAMPLE_BYTES 64
// 4,096 random bytes give a sum of squared counts of 69,600 with a deviation of 360.
#define MOST_SQUARES_OF_NOISE 72000

// The part of zstd's stable interface that is used here. The library is loaded at run time, so building needs no headers.
static struct {
  void *(*new_compressor)(void);
  size_t (*free_compressor)(void *);
  void *(*new_decompressor)(void);
  size_t (*compress)(void *, void *, size_t, const void *, size_t, int);
  size_t (*decompress)(void *, void *, size_t, const void *, size_t);
  unsigned (*is_error)(size_t);
} zstd;
static bool has_zstd;

// Making one costs more than a small file's work. The threads of Node's pool last as long as the process.
static _Thread_local void *decompressor;
static _Thread_local EVP_MAC_CTX *mac_context;

// A compressor has megabytes of tables, and the pool's threads take turns. So all use the one that was used last.
#define MAX_IDLE_COMPRESSORS 8
static struct {
  pthread_mutex_t lock;
  size_t count;
  void *compressors[MAX_IDLE_COMPRESSORS];
} idle = {.lock = PTHREAD_MUTEX_INITIALIZER};

static void *take_compressor(void) {
  pthread_mutex_lock(&idle.lock);
  void *compressor = idle.count > 0 ? idle.compressors[--idle.count] : NULL;
  pthread_mutex_unlock(&idle.lock);
  return compressor ? compressor : zstd.new_compressor();
}

static void give_compressor(void *compressor) {
  pthread_mutex_lock(&idle.lock);
  const bool is_kept = idle.count < MAX_IDLE_COMPRESSORS;
  if (is_kept) idle.compressors[idle.count++] = compressor;
  pthread_mutex_unlock(&idle.lock);
  if (!is_kept) zstd.free_compressor(compressor);
}

size_t find_border(const uint8_t *gear, span source, size_t from, unsigned bits) {
  uint64_t table[256], hash = 0;
  for (size_t entry = 0; entry < 256; entry++) {
    memcpy(&table[entry], gear + 8 * entry, 8);
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    table[entry] = __builtin_bswap64(table[entry]);
#endif
  }
  const uint64_t limit = (uint64_t)1 << (64 - bits);
  const uint8_t *bytes = source.bytes;
  size_t at = from > WINDOW_BYTES ? from - WINDOW_BYTES : 0;
  for (; at < from; at++) hash = 2 * hash + table[bytes[at]];
#pragma GCC unroll 8
  while (at < source.size_bytes) {
    hash = 2 * hash + table[bytes[at++]];
    if (__builtin_expect(hash < limit, 0)) return at;
  }
  return 0;
}

span name_chunk(span key, span source) {
  if (!mac_context) mac_context = new_mac_context();
  uint8_t *mac = mac_context ? malloc(MAC_BYTES) : NULL;
  if (mac && compute_mac(mac_context, key.bytes, key.size_bytes, source.bytes, source.size_bytes, mac)) {
    return (span){mac, MAC_BYTES};
  }
  free(mac);
  return (span){NULL, 0};
}

static void find_zstd(void) {
  static const char *const names[] = {"libzstd.so.1", "libzstd.1.dylib", "/opt/homebrew/lib/libzstd.1.dylib"};
  void *library = NULL;
  for (size_t index = 0; !library && index < sizeof names / sizeof *names; index++) {
    library = dlopen(names[index], RTLD_NOW | RTLD_LOCAL);
  }
  has_zstd = library && (zstd.new_compressor = dlsym(library, "ZSTD_createCCtx")) &&
             (zstd.free_compressor = dlsym(library, "ZSTD_freeCCtx")) &&
             (zstd.new_decompressor = dlsym(library, "ZSTD_createDCtx")) &&
             (zstd.compress = dlsym(library, "ZSTD_compressCCtx")) &&
             (zstd.decompress = dlsym(library, "ZSTD_decompressDCtx")) &&
             (zstd.is_error = dlsym(library, "ZSTD_isError"));
}

bool load_zstd(void) {
  static pthread_once_t once = PTHREAD_ONCE_INIT;
  pthread_once(&once, find_zstd);
  return has_zstd;
}

// What is compressed or encrypted already shows in a sample, at a hundredth of the cost of trying.
static bool looks_like_noise(span source) {
  if (source.size_bytes < 4 * SAMPLES * SAMPLE_BYTES) return false;
  uint32_t counts[256] = {0}, squares = 0;
  for (size_t sample = 0; sample < SAMPLES; sample++) {
    const uint8_t *bytes = source.bytes + sample * (source.size_bytes / SAMPLES);
    for (size_t at = 0; at < SAMPLE_BYTES; at++) counts[bytes[at]]++;
  }
  for (size_t value = 0; value < 256; value++) squares += counts[value] * counts[value];
  return squares < MOST_SQUARES_OF_NOISE;
}

span compress_frame(int level, span source) {
  const size_t most_bytes = source.size_bytes - (source.size_bytes + 19) / 20;
  if (most_bytes == 0 || looks_like_noise(source)) return (span){NULL, 0};
  void *compressor = take_compressor();
  // zstd gives up short of the end of its room, so it gets more than is wanted.
  const size_t room_bytes = source.size_bytes + 64;
  uint8_t *frame = compressor ? malloc(room_bytes) : NULL;
  const size_t size_bytes = frame ? zstd.compress(compressor, frame, room_bytes, source.bytes, source.size_bytes, level) : 0;
  if (compressor) give_compressor(compressor);
  if (frame && !zstd.is_error(size_bytes) && size_bytes <= most_bytes) return (span){frame, size_bytes};
  free(frame);
  return (span){NULL, 0};
}

bool decompress_frame(span frame, span into) {
  if (!decompressor) decompressor = zstd.new_decompressor();
  return decompressor &&
         zstd.decompress(decompressor, into.bytes, into.size_bytes, frame.bytes, frame.size_bytes) == into.size_bytes;
}

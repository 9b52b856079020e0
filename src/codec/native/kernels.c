#include "kernels.h"

#include <pthread.h>
#include <string.h>

#define POLYNOMIAL 0x11d
#define ROWS_AT_ONCE 4

// For each factor: its products with the low and the high half of a byte, for the shuffle instructions,
// and multiplication by it as an 8 x 8 bit matrix, since GFNI's own multiply has another polynomial.
static _Alignas(64) uint8_t nibble_products[256][2][16];
static uint64_t bit_matrices[256];

static uint8_t multiply(unsigned left, unsigned right) {
  unsigned product = 0;
  for (; right; right >>= 1) {
    if (right & 1) product ^= left;
    left = (left << 1) ^ (left & 0x80 ? POLYNOMIAL : 0);
  }
  return (uint8_t)product;
}

static void fill_tables(void) {
  for (unsigned factor = 0; factor < 256; factor++) {
    for (unsigned nibble = 0; nibble < 16; nibble++) {
      nibble_products[factor][0][nibble] = multiply(factor, nibble);
      nibble_products[factor][1][nibble] = multiply(factor, nibble << 4);
    }
    for (unsigned in = 0; in < 8; in++) {
      const uint64_t product = multiply(factor, 1u << in);
      for (unsigned out = 0; out < 8; out++) bit_matrices[factor] |= (product >> out & 1) << (8 * (7 - out) + in);
    }
  }
}

static void combine_scalar(const uint8_t *matrix, size_t rows, size_t columns, const uint8_t *const *sources,
                           uint8_t *const *targets, size_t size_bytes) {
  for (size_t row = 0; row < rows; row++) {
    uint8_t *target = targets[row];
    memset(target, 0, size_bytes);
    for (size_t column = 0; column < columns; column++) {
      const uint8_t *source = sources[column];
      const uint8_t factor = matrix[row * columns + column];
      const uint8_t *low = nibble_products[factor][0], *high = nibble_products[factor][1];
      for (size_t at = 0; at < size_bytes; at++) target[at] ^= low[source[at] & 15] ^ high[source[at] >> 4];
    }
  }
}

#if defined(__x86_64__)
#include <immintrin.h>

#define NIBBLES(factor, half) _mm_load_si128((const __m128i *)nibble_products[factor][half])

// Hides where a register's value came from. Some versions of Clang otherwise fold the broadcast into
// the GFNI instruction and encode its displacement wrongly.
#define IN_REGISTER(value) __extension__({ __typeof__(value) held = (value); __asm__("" : "+v"(held)); held; })

#define NAME combine_gfni512
#define TARGET __attribute__((target("gfni,avx512f,avx512bw")))
#define VECTOR __m512i
#define LOAD(from) _mm512_loadu_si512(from)
#define STORE(to, vector) _mm512_storeu_si512(to, vector)
#define TIMES(vector, factor) \
  _mm512_gf2p8affine_epi64_epi8(vector, IN_REGISTER(_mm512_set1_epi64((long long)bit_matrices[factor])), 0)
#include "vector-loop.h"

#define NAME combine_gfni
#define TARGET __attribute__((target("gfni,avx2")))
#define VECTOR __m256i
#define LOAD(from) _mm256_loadu_si256((const __m256i *)(from))
#define STORE(to, vector) _mm256_storeu_si256((__m256i *)(to), vector)
#define TIMES(vector, factor) \
  _mm256_gf2p8affine_epi64_epi8(vector, _mm256_set1_epi64x((long long)bit_matrices[factor]), 0)
#include "vector-loop.h"

#define NAME combine_avx2
#define TARGET __attribute__((target("avx2")))
#define VECTOR __m256i
#define LOAD(from) _mm256_loadu_si256((const __m256i *)(from))
#define STORE(to, vector) _mm256_storeu_si256((__m256i *)(to), vector)
#define LOOK_UP_256(factor, half, nibbles) \
  _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(NIBBLES(factor, half)), (nibbles) & _mm256_set1_epi8(15))
#define TIMES(vector, factor) (LOOK_UP_256(factor, 0, vector) ^ LOOK_UP_256(factor, 1, _mm256_srli_epi64(vector, 4)))
#include "vector-loop.h"

#define NAME combine_ssse3
#define TARGET __attribute__((target("ssse3")))
#define VECTOR __m128i
#define LOAD(from) _mm_loadu_si128((const __m128i *)(from))
#define STORE(to, vector) _mm_storeu_si128((__m128i *)(to), vector)
#define LOOK_UP_128(factor, half, nibbles) _mm_shuffle_epi8(NIBBLES(factor, half), (nibbles) & _mm_set1_epi8(15))
#define TIMES(vector, factor) (LOOK_UP_128(factor, 0, vector) ^ LOOK_UP_128(factor, 1, _mm_srli_epi64(vector, 4)))
#include "vector-loop.h"

#elif defined(__aarch64__)
#include <arm_neon.h>

#define NAME combine_neon
#define TARGET
#define VECTOR uint8x16_t
#define LOAD(from) vld1q_u8(from)
#define STORE(to, vector) vst1q_u8(to, vector)
#define TIMES(vector, factor)                                                            \
  (vqtbl1q_u8(vld1q_u8(nibble_products[factor][0]), vandq_u8(vector, vdupq_n_u8(15))) ^ \
   vqtbl1q_u8(vld1q_u8(nibble_products[factor][1]), vshrq_n_u8(vector, 4)))
#include "vector-loop.h"
#endif

static kernel kernels[MAX_KERNELS];
static size_t kernel_count;

static void offer(int supported, const char *name, combine_fn *combine) {
  if (supported) kernels[kernel_count++] = (kernel){name, combine};
}

static void detect(void) {
  fill_tables();
#if defined(__x86_64__)
  __builtin_cpu_init();
  const int gfni = __builtin_cpu_supports("gfni"), avx2 = __builtin_cpu_supports("avx2");
  offer(gfni && __builtin_cpu_supports("avx512bw"), "gfni-avx512", combine_gfni512);
  offer(gfni && avx2, "gfni-avx2", combine_gfni);
  offer(avx2, "avx2", combine_avx2);
  offer(__builtin_cpu_supports("ssse3"), "ssse3", combine_ssse3);
#elif defined(__aarch64__)
  offer(1, "neon", combine_neon);
#endif
  offer(1, "scalar", combine_scalar);
}

size_t supported_kernels(const kernel **list) {
  static pthread_once_t once = PTHREAD_ONCE_INIT;
  pthread_once(&once, detect);
  *list = kernels;
  return kernel_count;
}

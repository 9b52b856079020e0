// Usage: isal-parity K N PAYLOAD_BYTES. Reads k payloads, and writes the n - k that ISA-L makes of them.
#include <isa-l/erasure_code.h>
#include <stdio.h>
#include <stdlib.h>

int main(int count, char **arguments) {
  if (count != 4) return 2;
  const int k = atoi(arguments[1]), n = atoi(arguments[2]), size = atoi(arguments[3]);
  static unsigned char matrix[64 * 64], tables[64 * 64 * 32];
  unsigned char *stripe = calloc(n, size), *payloads[64];
  if (!stripe || fread(stripe, size, k, stdin) != (size_t)k) return 1;
  for (int unit = 0; unit < n; unit++) payloads[unit] = stripe + unit * size;
  gf_gen_cauchy1_matrix(matrix, n, k);
  ec_init_tables(k, n - k, matrix + k * k, tables);
  ec_encode_data(size, k, n - k, tables, payloads, payloads + k);
  return fwrite(payloads[k], size, n - k, stdout) != (size_t)(n - k);
}

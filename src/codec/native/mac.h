// HMAC-SHA-256 with a context that is used again. Node's own makes an object for each call, which costs more than the hash.
#ifndef SCARFS_MAC_H
#define SCARFS_MAC_H

#include <openssl/evp.h>
#include <stdbool.h>
#include <stdint.h>

#define MAC_BYTES 32

EVP_MAC_CTX *new_mac_context(void);

bool compute_mac(EVP_MAC_CTX *context, const uint8_t *key, size_t key_bytes, const uint8_t *message,
                 size_t message_bytes, uint8_t *mac);

#endif

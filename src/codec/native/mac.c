#include "mac.h"

#include <openssl/core_names.h>

EVP_MAC_CTX *new_mac_context(void) {
  EVP_MAC *hmac = EVP_MAC_fetch(NULL, "HMAC", NULL);
  EVP_MAC_CTX *context = hmac ? EVP_MAC_CTX_new(hmac) : NULL;
  EVP_MAC_free(hmac);
  const OSSL_PARAM parameters[] = {OSSL_PARAM_construct_utf8_string(OSSL_MAC_PARAM_DIGEST, "SHA256", 0),
                                   OSSL_PARAM_construct_end()};
  if (context && EVP_MAC_CTX_set_params(context, parameters) == 1) return context;
  EVP_MAC_CTX_free(context);
  return NULL;
}

bool compute_mac(EVP_MAC_CTX *context, const uint8_t *key, size_t key_bytes, const uint8_t *message,
                 size_t message_bytes, uint8_t *mac) {
  size_t size_bytes;
  // Given no key at all, OpenSSL would go on with the last one.
  return EVP_MAC_init(context, key_bytes ? key : (const uint8_t *)"", key_bytes, NULL) == 1 &&
         EVP_MAC_update(context, message, message_bytes) == 1 && EVP_MAC_final(context, mac, &size_bytes, MAC_BYTES) == 1;
}

/* What the two halves of net/tls share. */
#ifndef KEEL_NET_TLS_CONTEXT_H
#define KEEL_NET_TLS_CONTEXT_H

#include <openssl/ssl.h>

#include "net/tls/tls.h"

SSL *tls_new_session(const struct tls *tls);

/* Takes the oldest of OpenSSL's errors, which is the cause of the others, and clears them. */
const char *tls_take_reason(void);

/* False if `certificate` is null or has no usable name. */
bool tls_identify(X509 *certificate, struct tls_identity *identity);

/* revoked.c */

/* Every context needs a list. With a null `path`, or no such file, it is empty. */
int tls_load_revoked(SSL_CTX *context, const char *path, struct error *error);
bool tls_context_revokes(const SSL_CTX *context, const struct tls_fingerprint *fingerprint);
struct tls_fingerprint tls_fingerprint_of(const X509 *certificate);

/* For SSL_CTX_set_verify(). */
int tls_refuse_revoked(int verified, X509_STORE_CTX *chain);

#endif

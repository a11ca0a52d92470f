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

#endif

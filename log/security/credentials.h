/* What one end of a secured connection has: a directory, as `keel certs` makes them.
 *
 *   ca.crt             the cluster's certificate authority
 *   tls.crt, tls.key   its own certificate and key; optional for a client
 *   token              optional, for a client
 *   revoked            optional: the fingerprints of certificates that no longer count
 *   access.conf        for a node: log/security/access.h */
#ifndef KEEL_LOG_SECURITY_CREDENTIALS_H
#define KEEL_LOG_SECURITY_CREDENTIALS_H

#include "net/tls/tls.h"

#define CREDENTIALS_AUTHORITY "ca.crt"
#define CREDENTIALS_CERTIFICATE "tls.crt"
#define CREDENTIALS_KEY "tls.key"
#define CREDENTIALS_TOKEN "token"
#define CREDENTIALS_REVOKED "revoked"
#define CREDENTIALS_ACCESS "access.conf"

enum { TOKEN_BYTES_MAX = 1024 };

int credentials_open_tls(const char *directory, struct tls **tls, struct error *error);

/* A client's. All zeros is none, for a cluster that is not secured. */
struct credentials {
    struct tls *tls;
    struct buffer token;
    uint64_t read_at;
};

/* A null `directory` means KEEL_TLS. An empty `token` means KEEL_TOKEN, or else the directory's.
 * A token with no directory is refused, since it would travel in the clear. Blocks. */
int credentials_open(struct credentials *credentials, const char *directory, struct bytes token,
                     struct error *error);
void credentials_close(struct credentials *credentials);

/* As stream_connect(), through TLS if there is a directory. Picks up a renewed certificate. */
struct stream *credentials_connect(struct credentials *credentials, struct loop *loop,
                                   const char *address);

#endif

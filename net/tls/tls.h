/* TLS over a stream, by OpenSSL. The result is a stream too, and usable at once.
 *
 * A handshake that fails ends the stream with -EKEYREJECTED if either side refused the other's
 * certificate, else with -EPROTO, and stream_failure() names the cause. */
#ifndef KEEL_NET_TLS_TLS_H
#define KEEL_NET_TLS_TLS_H

#include "engine/io/stream.h"

struct tls;

/* The files are PEM. */
struct tls_options {
    const char *authority;      /* Whom to trust. Null: those that the system trusts. */
    const char *authority_text; /* The same as PEM itself, in place of a file. */
    const char *certificate; /* Ours, followed by any intermediates. Null for a client with none. */
    const char *key;
    const char *revoked; /* Optional, and may be missing. Not PEM: a fingerprint on each line. */

    /* For other people's servers. Keel's own links are always verified, and always TLS 1.3. */
    bool allow_tls12, skip_verification;
};

/* Copies the options. */
int tls_open(const struct tls_options *options, struct tls **opened, struct error *error);

/* Reads the files again, for later connections. After a failure the old ones stay in use. */
int tls_reload(struct tls *tls, struct error *error);

/* Its streams may outlive it. Does nothing to null. */
void tls_close(struct tls *tls);

/* As stream_connect(). The server's certificate must name the host in `address`. */
struct stream *tls_connect(struct tls *tls, struct loop *loop, const char *address);

/* Takes an accepted stream over. The client may present a certificate, which is then verified. The
 * owner brings its own deadline for the handshake. */
struct stream *tls_accept(struct tls *tls, struct stream *accepted);

enum { TLS_NAME_MAX = 256 }; /* With its zero. */

enum { TLS_FINGERPRINT_BYTES = 32 };

/* A certificate's SHA-256. */
struct tls_fingerprint {
    uint8_t bytes[TLS_FINGERPRINT_BYTES];
};

/* For connections that were made before the files were read. */
bool tls_revokes(const struct tls *tls, const struct tls_fingerprint *fingerprint);

struct tls_identity {
    char name[TLS_NAME_MAX]; /* The subject's common name. */
    bool server;             /* Its extended key usage names it a server. */
    struct tls_fingerprint fingerprint;
};

/* Whose verified certificate the other end presented. False if none, or if this is not TLS. */
bool tls_peer_identity(const struct stream *stream, struct tls_identity *identity);

/* The same for our own. */
bool tls_own_identity(const struct tls *tls, struct tls_identity *identity);

/* In seconds since 1970, or 0 if it is not known. */
struct tls_expiry {
    uint64_t own;
    uint64_t authority; /* The first to expire of those that vouch for our certificate. */
};

struct tls_expiry tls_expiry(const struct tls *tls);

#endif

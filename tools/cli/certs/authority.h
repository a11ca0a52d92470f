/* A small certificate authority, kept in a directory as ca.crt and ca.key. Its keys are P-256. */
#ifndef KEEL_TOOLS_CLI_CERTS_AUTHORITY_H
#define KEEL_TOOLS_CLI_CERTS_AUTHORITY_H

#include "engine/base/buffer.h"
#include "engine/base/error.h"

struct authority;

/* Loads it, or makes it if the directory has neither file. */
int authority_open(const char *directory, struct authority **opened, struct error *error);
void authority_close(struct authority *authority);

struct certificate_request {
    const char *name;
    const char *hosts; /* Names and addresses with commas between, for a node. Null for a client. */
    uint64_t lifetime;
};

/* Writes the authority's certificate, and a new key with its certificate, into `directory`. */
int authority_issue(struct authority *authority, const struct certificate_request *request,
                    const char *directory, struct error *error);

/* Appends the SHA-256 of the certificate in `directory`, in hexadecimal. False if there is none. */
bool put_fingerprint(struct buffer *out, const char *directory);

/* Replaces the file in one step, and lets only its owner read it. */
int write_private_file(const char *directory, const char *name, struct bytes contents,
                       struct error *error);

#endif

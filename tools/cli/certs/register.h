/* What an authority has issued and revoked: two files in its directory, each with a fingerprint and
 * a name on every line. The first lets it revoke a certificate whose directory has been moved away.
 */
#ifndef KEEL_TOOLS_CLI_CERTS_REGISTER_H
#define KEEL_TOOLS_CLI_CERTS_REGISTER_H

#include "engine/base/buffer.h"
#include "engine/base/error.h"

/* All zeros is empty. */
struct certificate_register {
    struct buffer issued, revoked;
};

int register_read(struct certificate_register *book, const char *directory, struct error *error);
int register_write(const struct certificate_register *book, const char *directory,
                   struct error *error);
void register_free(struct certificate_register *book);

/* Notes the certificate in `holder`, a directory, if there is one and it is new. */
void register_note(struct certificate_register *book, const char *name, const char *holder);

/* Revokes all that were issued under the name, and returns how many those are. */
size_t register_revoke(struct certificate_register *book, const char *name);

#endif

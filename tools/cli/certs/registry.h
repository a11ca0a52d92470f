/* What an authority has issued and revoked: two files in its directory, each with a fingerprint and
 * a name on every line. The first lets it revoke a certificate whose directory has been moved away.
 */
#ifndef KEEL_TOOLS_CLI_CERTS_REGISTRY_H
#define KEEL_TOOLS_CLI_CERTS_REGISTRY_H

#include "engine/base/buffer.h"
#include "engine/base/error.h"

/* All zeros is empty. */
struct certificate_registry {
    struct buffer issued, revoked;
};

int registry_read(struct certificate_registry *registry, const char *directory,
                  struct error *error);
int registry_write(const struct certificate_registry *registry, const char *directory,
                   struct error *error);
void registry_free(struct certificate_registry *registry);

/* Notes the certificate in `holder`, a directory, if there is one and it is new. */
void registry_note(struct certificate_registry *registry, const char *name, const char *holder);

/* Revokes all that were issued under the name, and returns how many those are. */
size_t registry_revoke(struct certificate_registry *registry, const char *name);

#endif

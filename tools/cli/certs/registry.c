#include "tools/cli/certs/registry.h"

#include <errno.h>
#include <stdlib.h>

#include "engine/base/keyfile.h"
#include "engine/base/text.h"
#include "log/security/credentials.h"
#include "tools/cli/certs/authority.h"

#define REGISTER_ISSUED "issued"

static int read_list(const char *directory, const char *name, struct buffer *list,
                     struct error *error)
{
    char *path = must_format("%s/%s", directory, name);
    const int result = keyfile_read_optional(path, list, error);
    free(path);
    if (list->size && list->data[list->size - 1] != '\n')
        put_u8(list, '\n');
    return result;
}

int registry_read(struct certificate_registry *registry, const char *directory, struct error *error)
{
    const int result = read_list(directory, REGISTER_ISSUED, &registry->issued, error);
    return result < 0 ? result
                      : read_list(directory, CREDENTIALS_REVOKED, &registry->revoked, error);
}

int registry_write(const struct certificate_registry *registry, const char *directory,
                   struct error *error)
{
    if (write_private_file(directory, CREDENTIALS_REVOKED, buffer_bytes(&registry->revoked),
                           error) < 0)
        return error->code;
    return write_private_file(directory, REGISTER_ISSUED, buffer_bytes(&registry->issued), error);
}

void registry_free(struct certificate_registry *registry)
{
    buffer_free(&registry->issued);
    buffer_free(&registry->revoked);
}

static bool has(const struct buffer *list, const struct buffer *fingerprint)
{
    return list->size && memmem(list->data, list->size, fingerprint->data, fingerprint->size);
}

void registry_note(struct certificate_registry *registry, const char *name, const char *holder)
{
    struct buffer fingerprint = {0};
    if (put_fingerprint(&fingerprint, holder) && !has(&registry->issued, &fingerprint) &&
        !has(&registry->revoked, &fingerprint))
        buffer_printf(&registry->issued, "%.*s %s\n", BYTES_ARGS(buffer_bytes(&fingerprint)), name);
    buffer_free(&fingerprint);
}

size_t registry_revoke(struct certificate_registry *registry, const char *name)
{
    struct buffer kept = {0};
    size_t count = 0;
    for (struct bytes rest = buffer_bytes(&registry->issued); rest.size;) {
        const struct bytes line = bytes_cut(&rest, '\n');
        struct bytes holder = line;
        bytes_cut(&holder, ' ');
        const bool revoked = bytes_are(holder, name);
        buffer_printf(revoked ? &registry->revoked : &kept, "%.*s\n", BYTES_ARGS(line));
        count += revoked;
    }
    buffer_free(&registry->issued);
    registry->issued = kept;
    return count;
}

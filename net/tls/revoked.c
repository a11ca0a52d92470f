/* Lists of revoked certificates: a SHA-256 fingerprint on each line. Unlike a CRL, such a list
 * needs no signature and never runs out, so it serves for any authority's certificates. */
#include <errno.h>
#include <stdlib.h>

#include "engine/base/keyfile.h"
#include "engine/base/text.h"
#include "net/tls/context.h"

/* A context owns its list, since a handshake may outlast a reload. */
static int slot;

static void free_list(void *context, void *list, CRYPTO_EX_DATA *data, int index, long number,
                      void *pointer)
{
    if (list)
        buffer_free(list);
    free(list);
}

static void make_slot(void)
{
    slot = SSL_CTX_get_ex_new_index(0, NULL, NULL, NULL, free_list);
    CHECK(slot >= 0);
}

/* With or without colons. Whatever follows a space is a comment. */
static bool take_line(struct bytes line, struct buffer *list)
{
    char *text = bytes_duplicate(line), *word = text + strspn(text, " \t");
    word[strcspn(word, " \t\r#")] = 0;
    size_t size = 0;
    const bool sound = !*word || (OPENSSL_hexstr2buf_ex(buffer_extend(list, TLS_FINGERPRINT_BYTES),
                                                        TLS_FINGERPRINT_BYTES, &size, word, ':') &&
                                  size == TLS_FINGERPRINT_BYTES);
    free(text);
    return sound;
}

int tls_load_revoked(SSL_CTX *context, const char *path, struct error *error)
{
    static CRYPTO_ONCE once = CRYPTO_ONCE_STATIC_INIT;
    CHECK(CRYPTO_THREAD_run_once(&once, make_slot));
    struct buffer *list = NEW(struct buffer), text = {0};
    CHECK(SSL_CTX_set_ex_data(context, slot, list));
    int result = path ? keyfile_read_optional(path, &text, error) : 0;
    struct bytes rest = buffer_bytes(&text);
    for (unsigned line = 1; result == 0 && rest.size; line++) {
        if (!take_line(bytes_cut(&rest, '\n'), list))
            result = fail(error, -EINVAL,
                          "%s:%u: expected a certificate's SHA-256, as 64 hexadecimal digits", path,
                          line);
    }
    buffer_free(&text);
    return result;
}

bool tls_context_revokes(const SSL_CTX *context, const struct tls_fingerprint *fingerprint)
{
    const struct buffer *list = SSL_CTX_get_ex_data(context, slot);
    for (size_t at = 0; at < list->size; at += TLS_FINGERPRINT_BYTES) {
        if (memcmp(list->data + at, fingerprint->bytes, TLS_FINGERPRINT_BYTES) == 0)
            return true;
    }
    return false;
}

struct tls_fingerprint tls_fingerprint_of(const X509 *certificate)
{
    struct tls_fingerprint fingerprint;
    CHECK(X509_digest(certificate, EVP_sha256(), fingerprint.bytes, NULL));
    return fingerprint;
}

int tls_refuse_revoked(int verified, X509_STORE_CTX *chain)
{
    if (!verified)
        return 0;
    const SSL *session = X509_STORE_CTX_get_ex_data(chain, SSL_get_ex_data_X509_STORE_CTX_idx());
    const struct tls_fingerprint fingerprint =
        tls_fingerprint_of(X509_STORE_CTX_get_current_cert(chain));
    if (!tls_context_revokes(SSL_get_SSL_CTX(session), &fingerprint))
        return 1;
    X509_STORE_CTX_set_error(chain, X509_V_ERR_CERT_REVOKED);
    return 0;
}

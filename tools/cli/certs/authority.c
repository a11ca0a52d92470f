#include "tools/cli/certs/authority.h"

#include <errno.h>
#include <openssl/pem.h>
#include <openssl/x509v3.h>
#include <stdlib.h>
#include <unistd.h>

#include "engine/base/text.h"
#include "log/security/credentials.h"

#define AUTHORITY_KEY "ca.key"
#define AUTHORITY_LIFETIME (UINT64_C(20) * 365 * 86400 * SECOND)

/* A certificate starts a little in the past, since clocks differ. */
enum { BACKDATING_S = 3600, SERIAL_BITS = 127 };

struct authority {
    X509 *certificate;
    EVP_PKEY *key;
};

int write_private_file(const char *directory, const char *name, struct bytes contents,
                       struct error *error)
{
    char *path = must_format("%s/%s", directory, name), *draft = must_format("%s.XXXXXX", path);
    errno = ENOSPC; /* What a short write means. */
    const int file = mkstemp(draft);
    const bool written = file >= 0 &&
                         write(file, contents.data, contents.size) == (ssize_t)contents.size &&
                         fsync(file) == 0 && rename(draft, path) == 0;
    const int result =
        written ? 0 : fail(error, -errno, "cannot write %s: %s", path, strerror(errno));
    if (file >= 0)
        close(file);
    if (file >= 0 && !written)
        unlink(draft);
    free(path);
    free(draft);
    return result;
}

/* Writes whichever of the two is given. */
static int write_pem(const char *directory, const char *name, X509 *certificate, EVP_PKEY *key,
                     struct error *error)
{
    BIO *memory = BIO_new(BIO_s_mem());
    CHECK(certificate ? PEM_write_bio_X509(memory, certificate)
                      : PEM_write_bio_PrivateKey(memory, key, NULL, NULL, 0, NULL, NULL));
    char *text;
    const long size = BIO_get_mem_data(memory, &text);
    const int result = write_private_file(directory, name, bytes_of(text, (size_t)size), error);
    BIO_free(memory);
    return result;
}

static void add_extension(X509 *certificate, X509 *issuer, int kind, const char *value)
{
    X509V3_CTX context;
    X509V3_set_ctx(&context, issuer, certificate, NULL, NULL, 0);
    X509_EXTENSION *extension = X509V3_EXT_conf_nid(NULL, &context, kind, value);
    CHECK(extension && X509_add_ext(certificate, extension, -1));
    X509_EXTENSION_free(extension);
}

static void add_hosts(X509 *certificate, const char *hosts)
{
    GENERAL_NAMES *names = GENERAL_NAMES_new();
    for (struct bytes rest = bytes_of_text(hosts); rest.size;) {
        const struct bytes word = bytes_cut(&rest, ',');
        char *host = must_format("%.*s", BYTES_ARGS(word));
        GENERAL_NAME *name = a2i_GENERAL_NAME(NULL, NULL, NULL, GEN_IPADD, host, 0);
        name = name ? name : a2i_GENERAL_NAME(NULL, NULL, NULL, GEN_DNS, host, 0);
        CHECK(name && sk_GENERAL_NAME_push(names, name));
        free(host);
    }
    CHECK(X509_add1_ext_i2d(certificate, NID_subject_alt_name, names, 0, 0) == 1);
    GENERAL_NAMES_free(names);
}

/* Signs it with its own key if `issuer` is null. */
static X509 *certify(const struct authority *issuer, const struct certificate_request *request,
                     EVP_PKEY *key)
{
    X509 *certificate = X509_new(), *signer = issuer ? issuer->certificate : certificate;
    BIGNUM *serial = BN_new();
    CHECK(certificate && key && BN_rand(serial, SERIAL_BITS, BN_RAND_TOP_ONE, BN_RAND_BOTTOM_ANY) &&
          BN_to_ASN1_INTEGER(serial, X509_get_serialNumber(certificate)));
    BN_free(serial);
    CHECK(X509_set_version(certificate, X509_VERSION_3) && X509_set_pubkey(certificate, key));
    CHECK(X509_gmtime_adj(X509_getm_notBefore(certificate), -BACKDATING_S) &&
          X509_gmtime_adj(X509_getm_notAfter(certificate), (long)(request->lifetime / SECOND)));
    CHECK(X509_NAME_add_entry_by_NID(X509_get_subject_name(certificate), NID_commonName,
                                     MBSTRING_ASC, (const unsigned char *)request->name, -1, -1,
                                     0) &&
          X509_set_issuer_name(certificate, X509_get_subject_name(signer)));

    add_extension(certificate, signer, NID_subject_key_identifier, "hash");
    add_extension(certificate, signer, NID_basic_constraints,
                  issuer ? "critical,CA:FALSE" : "critical,CA:TRUE,pathlen:0");
    add_extension(certificate, signer, NID_key_usage,
                  issuer ? "critical,digitalSignature" : "critical,keyCertSign");
    if (issuer) {
        add_extension(certificate, signer, NID_authority_key_identifier, "keyid,issuer");
        add_extension(certificate, signer, NID_ext_key_usage,
                      request->hosts ? "serverAuth,clientAuth" : "clientAuth");
    }
    if (request->hosts)
        add_hosts(certificate, request->hosts);
    CHECK(X509_sign(certificate, issuer ? issuer->key : key, EVP_sha256()));
    return certificate;
}

int authority_issue(struct authority *authority, const struct certificate_request *request,
                    const char *directory, struct error *error)
{
    EVP_PKEY *key = EVP_EC_gen("P-256");
    X509 *certificate = certify(authority, request, key);
    const bool failed =
        write_pem(directory, CREDENTIALS_AUTHORITY, authority->certificate, NULL, error) < 0 ||
        write_pem(directory, CREDENTIALS_KEY, NULL, key, error) < 0 ||
        write_pem(directory, CREDENTIALS_CERTIFICATE, certificate, NULL, error) < 0;
    X509_free(certificate);
    EVP_PKEY_free(key);
    return failed ? error->code : 0;
}

bool put_fingerprint(struct buffer *out, const char *directory)
{
    char *path = must_format("%s/" CREDENTIALS_CERTIFICATE, directory);
    BIO *file = BIO_new_file(path, "r");
    X509 *certificate = file ? PEM_read_bio_X509(file, NULL, NULL, NULL) : NULL;
    uint8_t digest[EVP_MAX_MD_SIZE];
    unsigned size = 0;
    CHECK(!certificate || X509_digest(certificate, EVP_sha256(), digest, &size));
    for (unsigned i = 0; i < size; i++)
        buffer_printf(out, "%02x", digest[i]);
    X509_free(certificate);
    BIO_free(file);
    free(path);
    return size > 0;
}

static int create(struct authority *authority, const char *directory, struct error *error)
{
    const struct certificate_request request = {"Keel authority", .lifetime = AUTHORITY_LIFETIME};
    authority->key = EVP_EC_gen("P-256");
    authority->certificate = certify(NULL, &request, authority->key);
    if (write_pem(directory, AUTHORITY_KEY, NULL, authority->key, error) < 0)
        return error->code;
    return write_pem(directory, CREDENTIALS_AUTHORITY, authority->certificate, NULL, error);
}

static int load(struct authority *authority, const char *certificate_path, const char *key_path,
                struct error *error)
{
    BIO *certificate = BIO_new_file(certificate_path, "r"), *key = BIO_new_file(key_path, "r");
    authority->certificate = certificate ? PEM_read_bio_X509(certificate, NULL, NULL, NULL) : NULL;
    authority->key = key ? PEM_read_bio_PrivateKey(key, NULL, NULL, NULL) : NULL;
    BIO_free(certificate);
    BIO_free(key);
    if (!authority->certificate || !authority->key)
        return fail(error, -EINVAL,
                    "cannot read %s as PEM; name the directory in which the authority was made",
                    authority->certificate ? key_path : certificate_path);
    if (!X509_check_private_key(authority->certificate, authority->key))
        return fail(error, -EINVAL, "%s is not the key of %s", key_path, certificate_path);
    if (!EVP_PKEY_is_a(authority->key, "EC") && !EVP_PKEY_is_a(authority->key, "RSA"))
        return fail(error, -EINVAL, "%s is neither an EC nor an RSA key", key_path);
    return 0;
}

int authority_open(const char *directory, struct authority **opened, struct error *error)
{
    struct authority *authority = NEW(struct authority);
    char *certificate = must_format("%s/" CREDENTIALS_AUTHORITY, directory);
    char *key = must_format("%s/" AUTHORITY_KEY, directory);
    const bool exists = access(certificate, F_OK) == 0 || access(key, F_OK) == 0;
    const int result =
        exists ? load(authority, certificate, key, error) : create(authority, directory, error);
    free(certificate);
    free(key);
    if (result < 0)
        authority_close(authority);
    else
        *opened = authority;
    return result;
}

void authority_close(struct authority *authority)
{
    X509_free(authority->certificate);
    EVP_PKEY_free(authority->key);
    free(authority);
}

/* Kafka's requests and responses, as structs. net/kafka/messages.def has their fields. */
#ifndef KEEL_NET_KAFKA_MESSAGES_H
#define KEEL_NET_KAFKA_MESSAGES_H

#include "net/kafka/errors.h"
#include "net/kafka/schema.h"

/* Each with its key, its first and last version, and its first flexible one. Produce begins at 0
 * because librdkafka compresses only for a broker that has that version. */
#define KAFKA_APIS(X)                                                                              \
    X(PRODUCE, produce, 0, 0, 11, 9)                                                               \
    X(FETCH, fetch, 1, 4, 17, 12)                                                                  \
    X(LIST_OFFSETS, list_offsets, 2, 1, 11, 6)                                                     \
    X(METADATA, metadata, 3, 0, 13, 9)                                                             \
    X(OFFSET_COMMIT, offset_commit, 8, 0, 9, 8)                                                    \
    X(OFFSET_FETCH, offset_fetch, 9, 0, 9, 6)                                                      \
    X(FIND_COORDINATOR, find_coordinator, 10, 0, 6, 3)                                             \
    X(JOIN_GROUP, join_group, 11, 0, 9, 6)                                                         \
    X(HEARTBEAT, heartbeat, 12, 0, 4, 4)                                                           \
    X(LEAVE_GROUP, leave_group, 13, 0, 5, 4)                                                       \
    X(SYNC_GROUP, sync_group, 14, 0, 5, 4)                                                         \
    X(DESCRIBE_GROUPS, describe_groups, 15, 0, 5, 5)                                               \
    X(LIST_GROUPS, list_groups, 16, 0, 5, 3)                                                       \
    X(SASL_HANDSHAKE, sasl_handshake, 17, 0, 1, INT16_MAX)                                         \
    X(API_VERSIONS, api_versions, 18, 0, 4, 3)                                                     \
    X(CREATE_TOPICS, create_topics, 19, 0, 7, 5)                                                   \
    X(DELETE_TOPICS, delete_topics, 20, 0, 6, 4)                                                   \
    X(DELETE_RECORDS, delete_records, 21, 0, 2, 2)                                                 \
    X(INIT_PRODUCER_ID, init_producer_id, 22, 0, 4, 2)                                             \
    X(OFFSET_FOR_LEADER_EPOCH, offset_for_leader_epoch, 23, 2, 4, 4)                               \
    X(ADD_PARTITIONS_TO_TXN, add_partitions_to_txn, 24, 0, 3, 3)                                   \
    X(ADD_OFFSETS_TO_TXN, add_offsets_to_txn, 25, 0, 3, 3)                                         \
    X(END_TXN, end_txn, 26, 0, 3, 3)                                                               \
    X(WRITE_TXN_MARKERS, write_txn_markers, 27, 1, 1, 1)                                           \
    X(TXN_OFFSET_COMMIT, txn_offset_commit, 28, 0, 3, 3)                                           \
    X(DESCRIBE_ACLS, describe_acls, 29, 0, 3, 2)                                                   \
    X(CREATE_ACLS, create_acls, 30, 0, 3, 2)                                                       \
    X(DELETE_ACLS, delete_acls, 31, 0, 3, 2)                                                       \
    X(DESCRIBE_CONFIGS, describe_configs, 32, 0, 4, 4)                                             \
    X(ALTER_CONFIGS, alter_configs, 33, 0, 2, 2)                                                   \
    X(ALTER_REPLICA_LOG_DIRS, alter_replica_log_dirs, 34, 0, 2, 2)                                 \
    X(DESCRIBE_LOG_DIRS, describe_log_dirs, 35, 0, 4, 2)                                           \
    X(SASL_AUTHENTICATE, sasl_authenticate, 36, 0, 2, 2)                                           \
    X(CREATE_PARTITIONS, create_partitions, 37, 0, 3, 2)                                           \
    X(CREATE_DELEGATION_TOKEN, create_delegation_token, 38, 1, 3, 2)                               \
    X(RENEW_DELEGATION_TOKEN, renew_delegation_token, 39, 1, 2, 2)                                 \
    X(EXPIRE_DELEGATION_TOKEN, expire_delegation_token, 40, 1, 2, 2)                               \
    X(DESCRIBE_DELEGATION_TOKEN, describe_delegation_token, 41, 1, 3, 2)                           \
    X(DELETE_GROUPS, delete_groups, 42, 0, 2, 2)                                                   \
    X(ELECT_LEADERS, elect_leaders, 43, 0, 2, 2)                                                   \
    X(INCREMENTAL_ALTER_CONFIGS, incremental_alter_configs, 44, 0, 1, 1)                           \
    X(ALTER_PARTITION_REASSIGNMENTS, alter_partition_reassignments, 45, 0, 1, 0)                   \
    X(LIST_PARTITION_REASSIGNMENTS, list_partition_reassignments, 46, 0, 0, 0)                     \
    X(OFFSET_DELETE, offset_delete, 47, 0, 0, INT16_MAX)                                           \
    X(DESCRIBE_CLIENT_QUOTAS, describe_client_quotas, 48, 0, 1, 1)                                 \
    X(ALTER_CLIENT_QUOTAS, alter_client_quotas, 49, 0, 1, 1)                                       \
    X(DESCRIBE_USER_SCRAM_CREDENTIALS, describe_user_scram_credentials, 50, 0, 0, 0)               \
    X(ALTER_USER_SCRAM_CREDENTIALS, alter_user_scram_credentials, 51, 0, 0, 0)                     \
    X(DESCRIBE_QUORUM, describe_quorum, 55, 0, 1, 0)                                               \
    X(UPDATE_FEATURES, update_features, 57, 0, 1, 0)                                               \
    X(DESCRIBE_CLUSTER, describe_cluster, 60, 0, 2, 0)                                             \
    X(DESCRIBE_PRODUCERS, describe_producers, 61, 0, 0, 0)                                         \
    X(UNREGISTER_BROKER, unregister_broker, 64, 0, 0, 0)                                           \
    X(DESCRIBE_TRANSACTIONS, describe_transactions, 65, 0, 0, 0)                                   \
    X(LIST_TRANSACTIONS, list_transactions, 66, 0, 1, 0)                                           \
    X(LIST_CONFIG_RESOURCES, list_config_resources, 74, 0, 1, 0)

enum kafka_key {
#define KAFKA_KEY(NAME, name, key, ...) KAFKA_##NAME = (key),
    KAFKA_APIS(KAFKA_KEY)
#undef KAFKA_KEY
};

extern const struct kafka_api kafka_apis[];
extern const size_t kafka_api_count;

/* Null if there is none. */
const struct kafka_api *kafka_find_api(int key);

/* An array of `struct kafka_ELEMENT`. Any two with the same element are of one type. */
#define KAFKA_ARRAY(element) struct kafka_##element##_array

// clang-format off
// NOLINTBEGIN(bugprone-macro-parentheses): these make declarations
#define BEGIN(name)                                                                                \
    KAFKA_ARRAY(name) { struct kafka_##name *at; size_t count; };                                  \
    struct kafka_##name {
#define END };
#define FIELD(type, name, ...) kafka_##type name;
#define STRUCTS(element, name, versions) KAFKA_ARRAY(element) name;
#define VALUES(element, name, versions) KAFKA_ARRAY(element) name;
#define AGAIN(...)
#define UNUSED(...)
#define UNUSED_STRUCTS(...)
#define UNUSED_VALUES(...)
// NOLINTEND(bugprone-macro-parentheses)
#include "net/kafka/messages.def"
// clang-format on

#endif

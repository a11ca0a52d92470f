openapi: 3.1.0
info:
  title: Keel's sidecar
  version: 0.2.0
  license: {name: Apache-2.0, identifier: Apache-2.0}
  description: |
    What `keel run` serves to its application, over HTTP/1.1 or cleartext HTTP/2, and under
    `webhooks` what it asks of the application at 127.0.0.1:$KAR_APP_PORT. This is KAR's protocol;
    kar-migration.md lists the differences and the limits.

    A path is percent-decoded before it is routed, so `%2F` separates segments. The content type of a
    request is never checked. Keys of JSON objects match in any case, except in a subscription.

    What the sidecar would have to ignore gets 400: a key that is unknown or repeated, and, on any
    request but a GET, a HEAD or one to a service, an unknown query parameter, a conditional header,
    Content-Encoding, or an Idempotency-Key that the route does not list.
servers:
  - url: http://127.0.0.1:{port}
    variables:
      port: {default: "3500", description: The value of KAR_RUNTIME_PORT.}

paths:
  /kar/v1/actor/{type}/{id}/call/{method}:
    parameters:
      - {$ref: "#/components/parameters/type"}
      - {$ref: "#/components/parameters/id"}
      - {$ref: "#/components/parameters/method"}
    post:
      operationId: callActor
      summary: "Call or tell an actor, with the body as its arguments"
      parameters:
        - {$ref: "#/components/parameters/session"}
        - {$ref: "#/components/parameters/pragma"}
        - {$ref: "#/components/parameters/idempotencyKey"}
      requestBody:
        content:
          application/kar+json: {}
      responses:
        "200": {$ref: "#/components/responses/Result"}
        "202": {$ref: "#/components/responses/Accepted"}
        "204": {description: The method returned nothing.}
        "408": {$ref: "#/components/responses/TimedOut"}
        default: {$ref: "#/components/responses/Relayed"}
  /kar/v1/service/{service}/call/{path}:
    parameters:
      - {$ref: "#/components/parameters/service"}
      - {$ref: "#/components/parameters/path"}
      - {$ref: "#/components/parameters/pragma"}
      - {$ref: "#/components/parameters/idempotencyKey"}
    get:
      operationId: getService
      summary: Pass a GET on to a service
      responses:
        "202": {$ref: "#/components/responses/Accepted"}
        default: {$ref: "#/components/responses/Relayed"}
    head:
      operationId: headService
      summary: Pass a HEAD on to a service
      responses:
        "202": {$ref: "#/components/responses/Accepted"}
        default: {$ref: "#/components/responses/Relayed"}
    post:
      operationId: postService
      summary: Pass a POST on to a service
      requestBody:
        content:
          "*/*": {}
      responses:
        "202": {$ref: "#/components/responses/Accepted"}
        default: {$ref: "#/components/responses/Relayed"}
    put:
      operationId: putService
      summary: Pass a PUT on to a service
      requestBody:
        content:
          "*/*": {}
      responses:
        "202": {$ref: "#/components/responses/Accepted"}
        default: {$ref: "#/components/responses/Relayed"}
    patch:
      operationId: patchService
      summary: Pass a PATCH on to a service
      requestBody:
        content:
          "*/*": {}
      responses:
        "202": {$ref: "#/components/responses/Accepted"}
        default: {$ref: "#/components/responses/Relayed"}
    delete:
      operationId: deleteService
      summary: Pass a DELETE on to a service
      responses:
        "202": {$ref: "#/components/responses/Accepted"}
        default: {$ref: "#/components/responses/Relayed"}
    options:
      operationId: optionsService
      summary: Pass a OPTIONS on to a service
      responses:
        "202": {$ref: "#/components/responses/Accepted"}
        default: {$ref: "#/components/responses/Relayed"}
  /kar/v1/await:
    post:
      operationId: await
      summary: "Wait for a promise, once, at the sidecar that issued it"
      requestBody:
        content:
          text/plain: {}
      responses:
        "200": {$ref: "#/components/responses/Result"}
        "500":
          description: "No such promise, or the call failed."
          content: {text/plain: {}}
        default: {$ref: "#/components/responses/Relayed"}
  /kar/v1/actor/{type}/{id}:
    parameters:
      - {$ref: "#/components/parameters/type"}
      - {$ref: "#/components/parameters/id"}
    delete:
      operationId: deleteActor
      summary: "Deactivate an actor and erase its state, after its earlier requests"
      responses:
        "202": {$ref: "#/components/responses/Accepted"}
        default: {$ref: "#/components/responses/Error"}
  /kar/v1/actor/{type}/{id}/state:
    parameters:
      - {$ref: "#/components/parameters/type"}
      - {$ref: "#/components/parameters/id"}
    get:
      operationId: getState
      summary: Read all entries
      responses:
        "200":
          description: "An object, with submaps nested in it. A value that is not JSON is null."
          content: {application/json: {}}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: updateState
      summary: "Remove and then set entries, atomically"
      requestBody:
        content:
          application/json: {schema: {$ref: "#/components/schemas/Update"}}
      responses:
        "200":
          description: "How many were removed, and how many are new."
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Counts"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: deleteState
      summary: Erase all entries
      responses:
        "200": {$ref: "#/components/responses/Removed"}
        default: {$ref: "#/components/responses/Error"}
  /kar/v1/actor/{type}/{id}/state/{key}:
    parameters:
      - {$ref: "#/components/parameters/type"}
      - {$ref: "#/components/parameters/id"}
      - {$ref: "#/components/parameters/key"}
    get:
      operationId: getEntry
      summary: Read a plain entry
      parameters:
        - {$ref: "#/components/parameters/nilOnAbsent"}
      responses:
        "200": {$ref: "#/components/responses/Value"}
        "404":
          description: Absent.
          content: {text/plain: {}}
        default: {$ref: "#/components/responses/Error"}
    head:
      operationId: hasEntry
      summary: Look for a plain entry
      responses:
        "200": {description: Present.}
        "404": {description: Absent.}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: putEntry
      summary: Store the body as a plain entry
      requestBody:
        content:
          "*/*": {}
      responses:
        "201": {$ref: "#/components/responses/Created"}
        "204": {description: Overwritten.}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: deleteEntry
      summary: Remove a plain entry
      responses:
        "200": {$ref: "#/components/responses/Removed"}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: useSubmap
      summary: "Read, list, count or clear the submap of this name"
      requestBody:
        content:
          application/json: {schema: {$ref: "#/components/schemas/SubmapOperation"}}
      responses:
        "200":
          description: "An object, an array of keys, the size, or the number removed."
          content: {application/json: {}}
        default: {$ref: "#/components/responses/Error"}
  /kar/v1/actor/{type}/{id}/state/{key}/{subkey}:
    parameters:
      - {$ref: "#/components/parameters/type"}
      - {$ref: "#/components/parameters/id"}
      - {$ref: "#/components/parameters/key"}
      - {$ref: "#/components/parameters/subkey"}
    get:
      operationId: getSubmapEntry
      summary: Read an entry of a submap
      parameters:
        - {$ref: "#/components/parameters/nilOnAbsent"}
      responses:
        "200": {$ref: "#/components/responses/Value"}
        "404":
          description: Absent.
          content: {text/plain: {}}
        default: {$ref: "#/components/responses/Error"}
    head:
      operationId: hasSubmapEntry
      summary: Look for an entry of a submap
      responses:
        "200": {description: Present.}
        "404": {description: Absent.}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: putSubmapEntry
      summary: Store the body as an entry of a submap
      requestBody:
        content:
          "*/*": {}
      responses:
        "201": {$ref: "#/components/responses/Created"}
        "204": {description: Overwritten.}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: deleteSubmapEntry
      summary: Remove an entry of a submap
      responses:
        "200": {$ref: "#/components/responses/Removed"}
        default: {$ref: "#/components/responses/Error"}
  /kar/v1/actor/{type}/{id}/reminders:
    parameters:
      - {$ref: "#/components/parameters/type"}
      - {$ref: "#/components/parameters/id"}
    get:
      operationId: listReminders
      summary: List the reminders
      responses:
        "200":
          description: In no set order.
          content:
            application/json:
              schema: {type: array, items: {$ref: "#/components/schemas/Reminder"}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: cancelReminders
      summary: Cancel all reminders
      responses:
        "200":
          description: How many there were.
          content: {text/plain: {}}
        default: {$ref: "#/components/responses/Error"}
  /kar/v1/actor/{type}/{id}/reminders/{binding}:
    parameters:
      - {$ref: "#/components/parameters/type"}
      - {$ref: "#/components/parameters/id"}
      - {$ref: "#/components/parameters/binding"}
    get:
      operationId: getReminder
      summary: Read a reminder
      parameters:
        - {$ref: "#/components/parameters/nilOnAbsent"}
      responses:
        "200":
          description: "Null if it is absent, with nilOnAbsent."
          content:
            application/json:
              schema: {oneOf: [{$ref: "#/components/schemas/Reminder"}, {type: "null"}]}
        "404": {description: Absent.}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: putReminder
      summary: Make or replace a reminder
      requestBody:
        content:
          application/json: {schema: {$ref: "#/components/schemas/NewReminder"}}
      responses:
        "200":
          description: Replaced.
          content: {text/plain: {}}
        "204": {description: New. The content type is text/plain.}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: cancelReminder
      summary: Cancel a reminder
      parameters:
        - {$ref: "#/components/parameters/nilOnAbsent"}
      responses:
        "200": {$ref: "#/components/responses/Removed"}
        "404": {description: "Absent, without nilOnAbsent."}
        default: {$ref: "#/components/responses/Error"}
  /kar/v1/actor/{type}/{id}/events:
    parameters:
      - {$ref: "#/components/parameters/type"}
      - {$ref: "#/components/parameters/id"}
    get:
      operationId: listSubscriptions
      summary: List the subscriptions
      responses:
        "200":
          description: In no set order.
          content:
            application/json:
              schema: {type: array, items: {$ref: "#/components/schemas/Subscription"}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: cancelSubscriptions
      summary: Cancel all subscriptions
      responses:
        "200":
          description: How many there were.
          content: {text/plain: {}}
        default: {$ref: "#/components/responses/Error"}
  /kar/v1/actor/{type}/{id}/events/{binding}:
    parameters:
      - {$ref: "#/components/parameters/type"}
      - {$ref: "#/components/parameters/id"}
      - {$ref: "#/components/parameters/binding"}
    get:
      operationId: getSubscription
      summary: Read a subscription
      parameters:
        - {$ref: "#/components/parameters/nilOnAbsent"}
      responses:
        "200":
          description: "Null if it is absent, with nilOnAbsent."
          content:
            application/json:
              schema: {oneOf: [{$ref: "#/components/schemas/Subscription"}, {type: "null"}]}
        "404": {description: Absent.}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: putSubscription
      summary: Make or replace a subscription
      requestBody:
        content:
          application/json: {schema: {$ref: "#/components/schemas/NewSubscription"}}
      responses:
        "200":
          description: Replaced.
          content: {text/plain: {}}
        "204": {description: New. The content type is text/plain.}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: cancelSubscription
      summary: Cancel a subscription
      parameters:
        - {$ref: "#/components/parameters/nilOnAbsent"}
      responses:
        "200": {$ref: "#/components/responses/Removed"}
        "404": {description: "Absent, without nilOnAbsent."}
        default: {$ref: "#/components/responses/Error"}
  /kar/v1/event/{topic}:
    parameters:
      - {$ref: "#/components/parameters/topic"}
    put:
      operationId: createTopic
      summary: "Create a topic, with one partition unless the body says otherwise"
      requestBody:
        content:
          application/json: {schema: {$ref: "#/components/schemas/NewTopic"}}
      responses:
        "200":
          description: It existed already.
          content: {text/plain: {}}
        "201": {$ref: "#/components/responses/Created"}
        "409":
          description: "It exists with fewer partitions, or with another value of a given setting."
          content: {text/plain: {}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: deleteTopic
      summary: "Delete a topic, if it exists"
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
  /kar/v1/event/{topic}/publish:
    parameters:
      - {$ref: "#/components/parameters/topic"}
    post:
      operationId: publish
      summary: Append the body to a topic
      parameters:
        - name: key
          in: query
          description: Events with the same key go to the same partition, and so stay in order.
          schema: {type: string}
        - {$ref: "#/components/parameters/idempotencyKey"}
      requestBody:
        content:
          "*/*": {}
      responses:
        "200": {$ref: "#/components/responses/Done"}
        "400":
          description: There is no such topic.
          content: {text/plain: {}}
        default: {$ref: "#/components/responses/Error"}
  /kar/v1/system/health:
    get:
      operationId: health
      summary: Ask whether the sidecar runs
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
  /kar/v1/system/shutdown:
    post:
      operationId: shutdown
      summary: "Leave the application, and let the process run on"
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
    get:
      operationId: shutdownHook
      summary: "The same, for KAR's Kubernetes hook"
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Error"}
  /kar/v1/system/information/{subject}:
    parameters:
      - {$ref: "#/components/parameters/subject"}
    get:
      operationId: information
      summary: "Read this sidecar's id, or list sidecars or active actors"
      responses:
        "200": {$ref: "#/components/responses/Information"}
        default: {$ref: "#/components/responses/Error"}
  /metrics:
    get:
      operationId: metrics
      summary: Read KAR's histograms and gauges
      responses:
        "200":
          description: In Prometheus's format.
          content: {text/plain: {}}
        default: {$ref: "#/components/responses/Error"}

webhooks:
  checkType:
    head:
      operationId: checkType
      summary: "/kar/impl/v1/actor/TYPE, about once a second, for the types in -actors"
      parameters:
        - {$ref: "#/components/parameters/token"}
        - {$ref: "#/components/parameters/attempt"}
      responses:
        "404": {description: "Not known, so the type is not offered."}
        "502": {description: "Not ready, so neither the type nor the service is offered."}
        "503": {description: The same.}
        "504": {description: The same.}
        default: {description: The type is offered.}
  activate:
    get:
      operationId: activate
      summary: "/kar/impl/v1/actor/TYPE/ID, before the first method"
      parameters:
        - {$ref: "#/components/parameters/session"}
        - {$ref: "#/components/parameters/token"}
        - {$ref: "#/components/parameters/attempt"}
      responses:
        "201": {description: Activated.}
        "200":
          description: |
            The same, unless the body is a Result with an error. If it says "existing instance", or
            the application has answered 201 before, the instance is stale and is replaced.
        "404": {description: "The request waits for another host, if this one lacks the type."}
        default: {description: "From 400 up, the reply is the request's result."}
  invoke:
    post:
      operationId: invoke
      summary: /kar/impl/v1/actor/TYPE/ID/METHOD
      parameters:
        - {$ref: "#/components/parameters/session"}
        - {$ref: "#/components/parameters/token"}
        - {$ref: "#/components/parameters/attempt"}
      requestBody:
        content:
          application/kar+json: {}
      responses:
        "200":
          description: "A result, or the next step."
          content:
            application/kar+json:
              schema: {oneOf: [{$ref: "#/components/schemas/Result"}, {$ref: "#/components/schemas/TailCall"}]}
        "404":
          description: |
            These texts, which are the JavaScript SDK's, say that the method did not run:
            "no actor type TYPE", "no actor with type TYPE and id ID", and
            "no METHOD in actor with type TYPE and id ID". After other words, or a broken connection,
            the sidecar may ask for the method keel-no-such-method. Answer that as any unknown one.
        default: {description: Relayed to the caller.}
  deactivate:
    delete:
      operationId: deactivate
      summary: "/kar/impl/v1/actor/TYPE/ID, when the actor is idle, deleted or stale"
      parameters:
        - {$ref: "#/components/parameters/token"}
        - {$ref: "#/components/parameters/attempt"}
      responses:
        default: {description: "Deactivated, whatever the status."}
  serve:
    post:
      operationId: serve
      summary: "/PATH, with the caller's method, query, headers and body"
      parameters:
        - {$ref: "#/components/parameters/token"}
        - {$ref: "#/components/parameters/attempt"}
      requestBody:
        content:
          "*/*": {}
      responses:
        default: {description: "The status, content type and body are relayed."}

components:
  parameters:
    type:
      name: type
      in: path
      required: true
      description: Of the actor.
      schema: {type: string}
    id:
      name: id
      in: path
      required: true
      description: Of the actor.
      schema: {type: string}
    method:
      name: method
      in: path
      required: true
      schema: {type: string}
    service:
      name: service
      in: path
      required: true
      schema: {type: string}
    path:
      name: path
      in: path
      required: true
      description: "Any number of segments. An escaped \"?\" starts the query too."
      schema: {type: string}
    key:
      name: key
      in: path
      required: true
      schema: {type: string}
    subkey:
      name: subkey
      in: path
      required: true
      schema: {type: string}
    binding:
      name: binding
      in: path
      required: true
      description: The id of the reminder or subscription.
      schema: {type: string}
    topic:
      name: topic
      in: path
      required: true
      schema: {type: string}
    subject:
      name: subject
      in: path
      required: true
      schema: {enum: [id, sidecars, Sidecars, actors, Actors, sidecar_actors]}
    session:
      name: session
      in: query
      description: Echo that of the running callback to make a nested call.
      schema: {type: string}
    nilOnAbsent:
      name: nilOnAbsent
      in: query
      description: Answer 200 in place of 404.
      schema: {const: "true"}
    pragma:
      name: Pragma
      in: header
      description: "\"async\" makes a tell, and \"promise\" a root call that is awaited later."
      schema: {type: string}
    idempotencyKey:
      name: Idempotency-Key
      in: header
      description: "A repeat within 24 hours gets the first result, and runs nothing."
      schema: {type: string}
    token:
      name: Keel-Fencing-Token
      in: header
      required: true
      description: Higher than any that an evicted host holds.
      schema: {type: integer}
    attempt:
      name: Keel-Attempt
      in: header
      required: true
      schema: {type: integer, minimum: 1}

  responses:
    Result:
      description: The reply of the last step, byte for byte.
      content:
        application/kar+json:
          schema: {$ref: "#/components/schemas/Result"}
    Relayed:
      description: The application's status, content type and body; or an Error.
      content: {"*/*": {}}
    Accepted:
      description: '"OK" once the request is committed, or the id of a promise.'
      content: {text/plain: {}}
    TimedOut:
      description: No host came in time, or the method outlasted -request_retry_limit and runs on.
      content: {text/plain: {}}
    Value:
      description: The stored bytes. If absent, with nilOnAbsent, no content type and no body.
      content: {application/json: {}}
    Created:
      description: New.
      headers: {Location: {schema: {type: string}}}
    Removed:
      description: '"1" if there was anything to remove, and otherwise "0".'
      content: {text/plain: {}}
    Done:
      description: '"OK"'
      content: {text/plain: {}}
    Information:
      description: JSON only if Accept is exactly application/json.
      content: {application/json: {}, text/plain: {}}
    Error:
      description: |
        A line with the cause. 400 malformed; 403 not permitted; 404 no such route; 405 wrong method;
        413 and 431 too large; 429 a limit is reached; 500 the actor stayed busy, or the application
        or the store failed; 503 overloaded or shutting down; 507 the cluster's disks are full.
      content: {text/plain: {}}

  schemas:
    Result:
      type: object
      not: {required: [tailCall]}
      properties:
        value: {}
        error: {const: true, description: The method threw.}
        message: {type: string}
        stack: {type: string}
    TailCall:
      type: object
      required: [tailCall, value]
      properties:
        tailCall: {const: true}
        value:
          type: object
          required: [path]
          properties:
            actorType: {type: string}
            actorId: {type: [string, number]}
            releaseLock: {type: [string, boolean], description: True sends a step on this actor to its queue.}
            serviceName: {type: string, description: Wins over actorType.}
            method: {type: string, description: For a service. Without it a GET, relayed unwrapped.}
            path: {type: string, examples: [/set]}
            payload: {description: The next body. A string stands for its text.}
    Update:
      type: object
      properties:
        removals: {type: array, items: {type: string}}
        submapremovals: {type: object, additionalProperties: {type: array, items: {type: string}}}
        updates: {type: object}
        submapupdates: {type: object, additionalProperties: {type: object}}
    Counts:
      type: object
      properties: {removed: {type: integer}, added: {type: integer}}
    SubmapOperation:
      type: object
      required: [op]
      properties: {op: {enum: [get, keys, size, clear]}}
    Actor:
      type: object
      properties: {Type: {type: string}, ID: {type: string}}
    NewReminder:
      type: object
      required: [path]
      properties:
        id: {type: string, description: "If given, the same as in the route."}
        path: {type: string, examples: [/ring]}
        targetTime: {type: string, format: date-time, description: Absent means now.}
        period: {type: [string, "null"], examples: [1m30s], description: Once if absent or 0. Not negative.}
        data: {description: The body of each firing.}
    Reminder:
      type: object
      properties:
        Actor: {$ref: "#/components/schemas/Actor"}
        id: {type: string}
        path: {type: string}
        targetTime: {type: string, format: date-time, description: Of the next firing.}
        period: {type: integer, description: In nanoseconds.}
        encodedData: {type: string, description: The JSON of its data.}
    NewSubscription:
      type: object
      required: [path, topic]
      properties:
        id: {type: string, description: "If given, the same as in the route."}
        path: {type: string, description: Gets an array of one event.}
        topic: {type: string}
        contentType: {type: [string, "null"], description: Unless JSON or absent an event is a string.}
        group: {type: [string, "null"], description: Shares the partitions. By default the id.}
        offsetOldest: {enum: ["true", "false", null], description: '"true" starts a new group at the start.'}
    Subscription:
      type: object
      properties:
        actor: {$ref: "#/components/schemas/Actor"}
        id: {type: string}
        path: {type: string}
        topic: {type: string}
        group: {type: string}
        contenttype: {type: string}
        oldestoffset: {type: boolean}
    NewTopic:
      type: object
      properties:
        numPartitions: {type: integer, maximum: 10000}
        replicationFactor: {type: integer, description: Every node has every topic.}
        configEntries: {type: object, examples: [{retention.ms: "3600000"}]}

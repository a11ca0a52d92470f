// What addon.c exports. runtime/sdk/binding/binding.h describes the operations and the events.

export const enum Operation {
  Call, Tell, Delete, Return, Fail, TailCall,
  Get, Set, Clear, Count, Scan, Update,
  Remind, Unremind, Reminders,
  CreateTopic, DeleteTopic, Publish, Subscribe, Unsubscribe, Subscriptions,
  Recall, Remember, Flush, Describe, Drain, Leave,
  Advance = 64, Crash, Status, Failed, Events
}

export const enum EventKind {
  Answer, Failure, Invoke, Activate, Deactivate, Preempt, Drop, Joined, Ended
}

export type Text = string | undefined

export type Listener = (
  kind: EventKind, number: number, value: Text,
  instance: number, type: number, method: number, id: string, keywords: Text
) => void

export interface NativeConnection {
  /** Returns false if an event will bring the answer. */
  submit: (
    operation: Operation, ticket: number, invocation: number,
    type: Text, id: Text, name: Text, key: Text, value: Text, options: Text
  ) => Text | false
  /** Whether it keeps the process from exiting. */
  keepAlive: (keeps: boolean) => void
  close: () => void
}

interface Addon {
  open: (options: string, isKit: boolean, listener: Listener) => NativeConnection
}

// eslint-disable-next-line @typescript-eslint/no-require-imports -- An addon cannot be imported.
export const addon = require('./keel.node') as Addon

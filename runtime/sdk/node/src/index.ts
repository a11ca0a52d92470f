export { Actor, type Invocation, Service, service, TailCall } from './actor'
export { Client, connect, type ConnectOptions, type TopicOptions } from './client'
export { KeelError, RemoteError, Retry, Terminal } from './errors'
export type { ActorReference, Reminder, ReminderOptions, Subscription, SubscriptionOptions } from './reference'
export { type HostOptions, serve, type ServeOptions } from './serve'
export type { State, StateMap } from './state'
export { type FailedRequest, TestKit, testKit, type TestKitOptions, type TopicEvent } from './testing'
export type {
  ActorType, CallOptions, Calls, MethodName, NamedService, PublishOptions, Requests, ServiceType,
  TailCallOptions, TailCalls, TellOptions, TypeOptions
} from './types'

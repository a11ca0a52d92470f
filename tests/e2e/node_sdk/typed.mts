// Compiled with --strict against the installed package, and run. Each expected error must occur.
import { Actor, connect, serve, Service, service, type TailCall, Terminal, testKit } from 'keel-actors'

class Audit extends Actor {
  record (who: string, amount: number): void {
    this.state.map<number>('amounts').set(who, amount)
  }

  total (who: string): Promise<number | undefined> {
    return this.state.map<number>('amounts').get(who)
  }
}

class Mailer extends Service {
  send (mail: { to: string }) {
    return mail.to.length
  }
}

class Account extends Actor {
  static override options = { retries: 3 }

  override activate () {
    this.actor(Account, this.id).remind('interest', { delayMs: 3_600_000 }).deposit(1)
  }

  async deposit (amount: number) {
    if (amount < 0) throw new Terminal('a deposit cannot be negative')
    const balance = (await this.state.get<number>('balance') ?? 0) + amount
    const receipt: string = await this.step('pay', key => Promise.resolve(key))
    await this.call(Mailer).send({ to: receipt })
    this.state.set('balance', balance)
    this.tell(Audit, 'main').record(this.id, amount)
    return balance
  }

  double (amount: number) {
    return this.tailCall(Account, this.id).deposit(2 * amount)
  }

  countDown (n: number): TailCall<string> | string {
    return n > 0 ? this.tailCall(Account, this.id).countDown(n - 1) : 'done'
  }

  _audit () {
    return this.id
  }
}

const host = await serve({ app: 'bank', actors: [Account, Audit], services: [Mailer] })
const keel = await connect({ app: 'bank' })
const balance: number = await keel.call(Account, 'ada').double(5)
const word: string = await keel.call(Account, 'ada').countDown(2)
const total: number | undefined = await keel.call<Audit>('Audit', 'main').total('ada')
const length: number = await keel.call(service<Mailer>('Mailer')).send({ to: 'ada' })
const untyped: unknown = await keel.call('Account', 'bob').deposit?.(1)
const kit = await testKit({ actors: [Account, Audit], services: [Mailer] })
console.log(balance, word, total, length, untyped, await kit.call(Account, 'ada').deposit(3))
await host.close()

export async function mistakes (): Promise<string> {
  // @ts-expect-error The argument is a number.
  await keel.call(Account, 'ada').deposit('5')
  // @ts-expect-error There is no such method.
  void keel.call(Account, 'ada').withdraw
  // @ts-expect-error These cannot be called.
  void keel.call(Account, 'ada').activate
  // @ts-expect-error Nor these.
  void keel.call(Account, 'ada')._audit
  // @ts-expect-error Nor what Actor declares.
  void keel.call(Account, 'ada').publish
  // @ts-expect-error An actor needs an id.
  keel.call(Account)
  // @ts-expect-error A service has none.
  keel.call(Mailer, 'id')
  // @ts-expect-error A subscription names a method.
  await keel.actor(Audit, 'main').subscribe('ledger', 'recorded')
  // @ts-expect-error The result is a number.
  return keel.call(Account, 'ada').double(5)
}

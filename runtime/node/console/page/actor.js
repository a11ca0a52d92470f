// One actor, request or failure. These read from the disk, so they load only when asked to.
import { FAILURE_COLUMNS, REQUEST_COLUMNS, pagedTable } from './lists.js'
import {
  ask, complaint, duration, element, facts, moment, name, note, number, outcomeBadge, plural,
  readError, requestLink, shorten, size, table, target
} from './parts.js'

const INVOCATIONS_FIRST = 50
const INVOCATIONS_MAX = 1000
const SUMMARY_CHARACTERS = 120
const VALUE_CHARACTERS_OPEN = 300

// ---- Invocations ----

const code = text => element('pre', text)

function payload (text, bytes) {
  if (text == null) return bytes > 0 && element('small', `${size(bytes)}, not kept`)
  const cut = bytes > new TextEncoder().encode(text).length
  return text && [code(text), cut && element('small', `The start of ${size(bytes)}.`)]
}

function errorOf (text) {
  const { message, trace } = readError(text)
  return [element('pre.error', message), trace && element('details', element('summary', 'Trace'), code(trace))]
}

function callerOf ({ caller, application, origin }) {
  if (caller?.request) {
    const from = caller.type ? [target({ application, ...caller }), ' ', name(caller.method ?? ''), ', '] : ''
    return [`a ${origin} from `, from, requestLink(caller.request, { application })]
  }
  if (caller?.member) return [`a ${origin} from `, caller.name ? name(caller.name) : `member ${caller.member}`]
  return `${origin === 'event' ? 'an' : 'a'} ${origin}`
}

const setbacksOf = ({ setbacks = [] }) => setbacks.length > 0 && element('ol.setbacks', setbacks.map(setback =>
  element('li', element('small', `Attempt ${setback.attempt}, `, moment(setback.ended), `: ${setback.cause}`), ' ',
    setback.error && shorten(readError(setback.error).message, VALUE_CHARACTERS_OPEN))))

function callsOf ({ calls = [], call_count: count = 0, application }) {
  return calls.length > 0 && [
    calls.map(call => invocation({ application, ...call }, { named: true })),
    count > calls.length && element('small', `And ${number(count - calls.length)} more.`)
  ]
}

// A line that opens. The line itself has the error, so that a failure is found by looking.
function invocation (step, { named = false, open = false }) {
  const error = step.error ?? (step.outcome ? undefined : step.setbacks?.at(-1)?.error)
  const gist = error === undefined ? step.result && `→ ${step.result}` : readError(error).message
  const summary = element('summary',
    outcomeBadge(step),
    element('span.what', named && [target(step), ' '], element('b', name(step.method)), ' ',
      element('code', shorten(step.arguments ?? '', SUMMARY_CHARACTERS / 2)), ' ',
      element(error === undefined ? 'code' : 'span.error', shorten(gist ?? '', SUMMARY_CHARACTERS))),
    element('small', step.attempts > 1 && `${plural(step.attempts, 'attempt')} · `,
      step.duration_us != null && `${duration(step.duration_us)} · `, step.issued && moment(step.issued)))
  const next = step.tail_call && { application: step.application, ...step.tail_call }
  return element('details.invocation', open ? { open: '' } : {}, summary, facts([
    ['Request', [requestLink(step.request, step), ', ', step.tail_step ? 'a step after a tail call' : callerOf(step)]],
    ['Ran on', step.host > 0 && `member ${step.host}`],
    ['Arguments', payload(step.arguments, step.arguments_bytes)],
    ['Result', step.outcome === 'ok' && payload(step.result, step.result_bytes)],
    ['Error', step.error && errorOf(step.error)],
    ['Tail call', next && [target(next), ' ', name(next.method)]],
    ['Earlier attempts', setbacksOf(step)],
    ['Calls', callsOf(step)]
  ]))
}

// ---- Sections ----

// `load` resolves to the section's content, or to nothing if it should be hidden.
function section (id, title, load) {
  const body = element('div', note('Loading…'))
  const content = element('section.card', { id }, element('h2', title), body)
  async function refresh () {
    const loaded = await load(refresh).catch(complaint)
    content.hidden = !loaded
    body.replaceChildren(element('div', loaded))
  }
  return { content, refresh }
}

function pagedSection (listing, title, query, columns, empty) {
  const paged = pagedTable(listing, query, columns, empty ?? element('p.hides-section'))
  return { content: element('section.card', { id: listing }, element('h2', title), paged.content), refresh: paged.refresh }
}

function page (heading, sections) {
  const stamp = element('small')
  const button = element('button', { name: 'refresh' }, 'Refresh')
  async function refresh () {
    button.disabled = true
    await Promise.all(sections.map(each => each.refresh()))
    stamp.replaceChildren('As of ', moment(Date.now()))
    button.disabled = false
  }
  button.onclick = refresh
  return { refresh, content: [element('div.title', element('h2', heading), stamp, button), sections.map(each => each.content)] }
}

function reach ({ since, cut_short: cutShort }) {
  if (cutShort) return note('Older invocations do not fit in one answer.')
  return since && note('The history reaches back to ', moment(since), '.')
}

function historySection (query) {
  let limit = INVOCATIONS_FIRST
  return section('history', ['History', element('small', 'newest first')], async refresh => {
    const history = await ask('history', `${query}&limit=${limit}`)
    const steps = history.invocations
    const more = element('button', { name: 'older' }, 'Show older')
    more.onclick = () => {
      more.disabled = true
      limit = Math.min(4 * limit, INVOCATIONS_MAX)
      refresh()
    }
    return [
      steps.length ? steps.map(step => invocation(step, {})) : note('No invocation is recorded.'),
      steps.length < limit ? reach(history) : limit < INVOCATIONS_MAX && element('div.pager', more)
    ]
  })
}

// ---- The views ----

const valueOf = ({ value }) => value.length > VALUE_CHARACTERS_OPEN
  ? element('details', element('summary', element('code', shorten(value, SUMMARY_CHARACTERS))), code(value))
  : element('code', value)

const STATE_COLUMNS = [
  ['Key', row => element('b', row.map !== undefined && [name(row.map), ' › '], name(row.key)), 'lead'],
  ['Value', valueOf, 'value']
]

const REMINDER_COLUMNS = [
  ['Name', row => element('b', name(row.name)), 'lead'],
  ['Method', row => name(row.method)],
  ['Due', row => moment(row.due_ms)],
  ['Period', row => row.period_ms ? duration(1000 * row.period_ms) : 'once'],
  ['Firings', row => number(row.firings), 'number']
]

export const actorView = ({ query, given: { application = '', type = '', id = '' } }) =>
  page([name(type), '/', name(id), element('small', 'in ', name(application))], [
    pagedSection('failed', 'In the failed list', query, FAILURE_COLUMNS),
    pagedSection('requests', 'Unfinished requests', query, REQUEST_COLUMNS),
    pagedSection('state', 'State', query, STATE_COLUMNS, note('It has no state.')),
    pagedSection('reminders', 'Reminders', query, REMINDER_COLUMNS),
    historySection(query)
  ])

const stepsOf = history => history.invocations.length
  ? history.invocations.toReversed().map(step => invocation(step, { named: true, open: true }))
  : [note('The history has no such request.'), reach(history)]

export const requestView = ({ query, given }) => page(`Request ${given.number ?? ''}`, [
  section('stack', 'Unfinished, with its callers and its calls', async () => {
    const { rows } = await ask('stack', query)
    return rows.length > 0 && table(REQUEST_COLUMNS, rows)
  }),
  section('history', 'Steps', async () => stepsOf(await ask('request', query)))
])

export const failureView = ({ query, given }) => page(`Failure ${given.number ?? ''}`, [
  section('failure', 'Details', async () => {
    const [row] = (await ask('failure', query)).rows
    if (!row) return note('It is not in the failed list. It may have been retried or dropped.')
    return facts([
      ['Target', [target(row), ' ', element('b', name(row.method)), ' in ', name(row.application)]],
      ['Request', [requestLink(row.request, row), `, ${row.origin}, ${plural(row.attempts, 'attempt')}`]],
      ['Failed at', moment(row.failed_ms)],
      ['Error', errorOf(row.error)],
      ['Arguments', row.arguments && code(row.arguments)],
      ['To run it again', code(`keel failed retry ${row.failure} --app ${shellWord(row.application)}`)]
    ])
  })
])

const shellWord = text => /^[\w.-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`

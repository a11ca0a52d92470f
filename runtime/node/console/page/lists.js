// The listings: their columns, filters and paging.
import {
  ask, badge, complaint, draw, duration, element, link, moment, name, note, number, outcomeBadge,
  queryOf, readError, requestLink, shorten, size, table, target
} from './parts.js'

const ERROR_CHARACTERS = 200
const EMPTY_PAGES_MAX = 50
const TYPES_SEARCHED_MAX = 40

// ---- Columns ----

const count = field => row => number(row[field])
const application = ['Application', row => name(row.application)]
const method = ['Method', row => name(row.method)]
const host = ['Member', row => row.host > 0 && String(row.host), 'number']

function waitOf (row) {
  const other = row.waits_for > 0 && requestLink(row.waits_for, row)
  const [tone, ...words] = {
    running: ['good', other && 'awaits its call ', other],
    queued: ['plain', 'behind ', other],
    parked: ['warn', 'no host has its type'],
    declined: ['warn', 'no host has its method'],
    interrupted: ['warn', 'an earlier attempt awaits its call ', other],
    backoff: ['warn', `is retried in ${duration(1000 * row.retry_in_ms)}`],
    repeat: ['plain', 'has the idempotency key of ', other],
    ready: ['plain', 'waits for room on a host']
  }[row.state] ?? ['plain']
  return [badge(tone, row.state), ' ', words]
}

export const REQUEST_COLUMNS = [
  ['Request', row => [requestLink(row.request, row), row.parent > 0 && element('small', ' from ', requestLink(row.parent, row))], 'lead'],
  application, ['Target', target], method, ['State', waitOf, 'wide'], host,
  ['Attempts', count('attempts'), 'number'],
  ['Age', row => duration(1000 * row.age_ms), 'number']
]

export const FAILURE_COLUMNS = [
  ['Failure', row => link('failure', queryOf({ application: row.application, number: row.failure }), `Failure ${row.failure}`), 'lead'],
  application, ['Target', target], method,
  ['Error', row => shorten(readError(row.error).message, ERROR_CHARACTERS), 'error'],
  ['Origin', row => row.origin],
  ['Attempts', count('attempts'), 'number'],
  ['Failed at', row => moment(row.failed_ms), 'number']
]

const ACTOR_COLUMNS = [
  ['Actor', target, 'lead'], application, host,
  ['Lock held by', row => row.holder > 0 && requestLink(row.holder, row)],
  ['Queued', count('queued'), 'number'],
  ['Keys', count('keys'), 'number'],
  ['Reminders', count('reminders'), 'number']
]

function offersOf (row) {
  const unlisted = row.offer_count - row.offers.length
  const types = row.offers.map(type => shorten(type)).join(', ')
  return unlisted ? `${types} and ${number(unlisted)} more` : types
}

const MEMBER_COLUMNS = [
  ['Member', row => [element('b', `Member ${row.member}`), row.draining && [' ', badge('warn', 'draining')]], 'lead'],
  application,
  ['Name', row => name(row.name)],
  ['Hosts', offersOf, 'wide'],
  ['Actors', count('actors'), 'number'],
  ['Running', count('running'), 'number'],
  ['Waiting calls', count('sent'), 'number']
]

const ofGroup = cell => row => row.group !== undefined && cell(row)

const TOPIC_COLUMNS = [
  ['Topic', row => element('b', name(row.topic)), 'lead'],
  ['Partitions', count('partitions'), 'number'],
  ['Events', count('events'), 'number'],
  ['Size', row => size(row.bytes), 'number'],
  ['Group', row => row.group === undefined ? element('small', 'none') : name(row.group), 'wide'],
  ['Subscriptions', ofGroup(count('subscriptions')), 'number'],
  ['Missed', ofGroup(row => row.missed ? badge('bad', number(row.missed)) : '0'), 'number'],
  ['Lag', ofGroup(row => [number(row.lag), element('progress', { value: row.lag, max: row.events || 1 })]), 'number']
]

const BY_ACTOR = { application: 'Application', type: 'Type', id: 'Id' }

export const LISTS = {
  requests: { title: 'Unfinished requests', about: 'oldest first', filters: BY_ACTOR, columns: REQUEST_COLUMNS },
  failed: { title: 'Failed requests', about: 'those that nobody was waiting for', filters: BY_ACTOR, columns: FAILURE_COLUMNS },
  actors: { title: 'Actors', about: 'those with a host, state or reminders', filters: BY_ACTOR, columns: ACTOR_COLUMNS },
  members: { title: 'Members', about: 'oldest first', filters: { application: 'Application' }, columns: MEMBER_COLUMNS },
  topics: { title: 'Topics', about: 'with each group that reads them', filters: { topic: 'Topic contains', group: 'Group contains' }, columns: TOPIC_COLUMNS }
}

// ---- Paging ----

// A table of one listing, with buttons for its pages. `empty` is shown if it has no rows at all.
export function pagedTable (listing, query, columns, empty) {
  const starts = [''] // The cursors of the pages up to the one that is shown.
  let next = ''
  let loads = 0
  const body = element('div')
  const place = element('span')
  const [back, forward] = ['Previous', 'Next'].map(text => element('button', { name: text.toLowerCase() }, text))
  const pager = element('div.pager', { hidden: '' }, back, place, forward)

  // The node looks at only so many things for a page, so under a filter one may have no rows.
  async function fetchPage () {
    let page = { next: starts.at(-1) }
    for (let tries = 0; tries === 0 || (tries < EMPTY_PAGES_MAX && !page.rows.length && page.next); tries++) {
      page = await ask(listing, `${query}&from=${page.next}`)
    }
    return page
  }

  async function refresh () {
    const load = ++loads
    const page = await fetchPage().catch(error => ({ error, next: '' }))
    if (load !== loads) return
    next = page.next
    pager.hidden = starts.length === 1 && !next
    back.disabled = starts.length === 1
    forward.disabled = !next
    place.textContent = `Page ${starts.length}`
    if (page.error) draw(body, complaint(page.error))
    else if (page.rows.length) draw(body, table(columns, page.rows))
    else draw(body, pager.hidden ? empty : note('Nothing is on this page.'))
  }

  function turn (change) {
    back.disabled = forward.disabled = true
    change()
    refresh()
  }
  back.onclick = () => turn(() => starts.pop())
  forward.onclick = () => turn(() => starts.push(next))
  return { content: [body, pager], refresh }
}

// ---- The view ----

// The filters are in the address, so that it can be kept and sent to somebody.
function filterForm (listing, filters, given) {
  const form = element('form.filters',
    Object.entries(filters).map(([key, label]) =>
      element('label', label, element('input', { name: key, value: given[key] ?? '', type: 'search', spellcheck: 'false' }))),
    element('button', 'Filter'))
  form.onsubmit = event => {
    event.preventDefault()
    const filled = [...new FormData(form)].filter(([, value]) => value)
    location.hash = `#/${listing}?${queryOf(Object.fromEntries(filled))}`
  }
  return form
}

// The types that the filters name, or else those that the oldest members host.
async function typesFor ({ application = '', type }) {
  if (application && type) return [{ application, type }]
  const { rows } = await ask('members', queryOf({ application }))
  const hosted = rows.flatMap(row => row.offers.map(type => ({ application: row.application, type })))
  return [...new Map(hosted.map(each => [queryOf(each), each])).values()].filter(each => !type || each.type === type)
}

// An actor whose only call failed has no host and no state, and is in no listing.
function actorsWithHistory (given) {
  const content = element('div', { id: 'histories' }, note('Searching the history…'))
  async function search () {
    const types = await typesFor(given)
    const found = []
    for (const each of types.slice(0, TYPES_SEARCHED_MAX)) {
      const [latest] = (await ask('history', queryOf({ ...each, id: given.id, limit: 1 }))).invocations
      if (latest) found.push(latest)
    }
    const columns = [
      ['Actor', target, 'lead'], application,
      ['Latest method', row => name(row.method)],
      ['Outcome', outcomeBadge],
      ['Error', row => row.error && shorten(readError(row.error).message, ERROR_CHARACTERS), 'error'],
      ['At', row => row.issued && moment(row.issued), 'number']
    ]
    return found.length ? table(columns, found) : note('None was found. If its type has no host now, fill in all three filters.')
  }
  search().catch(complaint).then(result => draw(content, result))
  return element('section.card', element('h2', 'In the history', element('small', 'actors with this id that have run lately')), content)
}

export function listView (listing, { query, given }) {
  const { title, about, filters, columns } = LISTS[listing]
  const empty = note(query ? 'Nothing matches the filters.' : 'There are none.')
  const { content, refresh } = pagedTable(listing, query, columns, empty)
  const heading = element('h2', title, element('small', about))
  const list = element('section.card', { id: listing }, heading, filterForm(listing, filters, given), content)
  return { live: true, refresh, content: [list, listing === 'actors' && given.id !== undefined && actorsWithHistory(given)] }
}

// What every view is made of. Text from the cluster enters the page as text nodes only.

const NAME_CHARACTERS = 80

// ---- Elements ----

function fill (made, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value)
  made.append(...children.flat(Infinity).filter(child => child !== false && child != null))
  return made
}

// `kind` is a tag with any classes, such as 'p.note'. False and absent children are left out.
export function element (kind, ...children) {
  const [tag, ...classes] = kind.split('.')
  const attributes = children[0]?.constructor === Object ? children.shift() : {}
  if (classes.length) attributes.class = classes.join(' ')
  return fill(document.createElement(tag), attributes, children)
}

export function shape (tag, attributes, ...children) {
  return fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children)
}

// Gives `parent` the children of `model`, and keeps the nodes that it can. So a refresh takes
// neither the focus nor a selection from the reader.
function match (parent, model) {
  const wanted = [...model.childNodes]
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove()
  wanted.forEach((node, index) => {
    const old = parent.childNodes[index]
    if (!old) parent.append(node)
    else if (old.cloneNode().isEqualNode(node.cloneNode())) match(old, node)
    else old.replaceWith(node)
  })
}

export const draw = (parent, ...children) => match(parent, element('div', children))

// ---- Words and numbers ----

export const number = value => value.toLocaleString('en')
export const plural = (count, noun) => `${number(count)} ${noun}${count === 1 ? '' : 's'}`
export const brief = value => value.toLocaleString('en', { notation: 'compact', maximumSignificantDigits: 3 })

function scaled (value, units) {
  const [unit, size] = units.findLast(([, size]) => value >= size) ?? units[0]
  const digits = value / size < 10 ? 1 : 0
  return `${(value / size).toLocaleString('en', { maximumFractionDigits: digits })}\u00a0${unit}`
}

export const size = bytes =>
  scaled(bytes, ['B', 'KiB', 'MiB', 'GiB', 'TiB'].map((unit, power) => [unit, 1024 ** power]))

export const duration = us =>
  scaled(us, [['µs', 1], ['ms', 1e3], ['s', 1e6], ['min', 6e7], ['h', 3.6e9], ['d', 8.64e10]])

// In the reader's time zone, with the date unless it is today's.
export function moment (when) {
  const date = new Date(when)
  if (isNaN(date)) return 'never'
  const today = date.toDateString() === new Date().toDateString()
  const day = today ? '' : `${date.toLocaleDateString('en', { dateStyle: 'medium' })} `
  return element('time', { title: date.toISOString() }, day + date.toLocaleTimeString('en', { hourCycle: 'h23' }))
}

const segmenter = new Intl.Segmenter()

// Cuts between characters as a reader sees them.
export function shorten (text, most = NAME_CHARACTERS) {
  let count = 0
  for (const { index } of text.length > most ? segmenter.segment(text) : []) {
    if (count++ === most) return `${text.slice(0, index)}…`
  }
  return text
}

// Isolated, so that a name in a right-to-left script does not reorder its neighbours.
export const name = text => element('bdi', text.length > NAME_CHARACTERS ? { title: text } : {}, shorten(text))

// ---- Addresses ----

// A "+" is itself in the node's addresses, so URLSearchParams cannot write them.
export const queryOf = fields =>
  Object.entries(fields).map(([key, value]) => `${key}=${encodeURIComponent(value)}`).join('&')

export const link = (view, query, ...children) => element('a', { href: `#/${view}?${query}` }, children)

export const requestLink = (request, { application }) =>
  link('request', queryOf({ application, number: request }), `#${request}`)

export function target (row) {
  if (row.service) return [name(row.service), ' ', element('small', 'service')]
  const { application, type, id } = row
  return link('actor', row.query ?? queryOf({ application, type, id }), name(type), '/', name(id))
}

export class Refusal extends Error {}

export async function ask (listing, query = '') {
  // Not relative to the page's own address, which may have a password in it.
  const address = new URL(`api/${listing}?${query}`, location.origin + location.pathname)
  const response = await fetch(address, { signal: AbortSignal.timeout(listing === 'overview' ? 5000 : 35000) })
  if (!response.ok) throw new Refusal((await response.text()).trim())
  return response.json()
}

// ---- Pieces ----

export const badge = (tone, text) => element(`span.badge.${tone}`, text)

export function outcomeBadge ({ outcome }) {
  return outcome ? badge(['ok', 'tail-call'].includes(outcome) ? 'good' : 'bad', outcome) : badge('plain', 'unfinished')
}

export const note = (...children) => element('p.note', children)

export const complaint = error =>
  element('p.complaint', { role: 'alert' }, error instanceof Refusal ? error.message : 'The node does not answer.')

// A column is [heading, cell(row), class]. On a narrow screen each row becomes a card,
// whose cells show their own headings.
export function table (columns, rows, rowClass = () => '') {
  const cells = row => columns.map(([heading, cell, kind = '']) => {
    const content = cell(row)
    return element('td', { class: kind, 'data-heading': heading }, content && element('div', content))
  })
  return element('table',
    element('thead', element('tr', columns.map(([heading, , kind = '']) => element('th', { class: kind }, heading)))),
    element('tbody', rows.map(row => element('tr', { class: rowClass(row) }, cells(row)))))
}

// Leaves out the pairs that have no value.
export const facts = pairs => element('dl.facts', pairs.filter(([, value]) => value).map(([term, value]) =>
  element('div', element('dt', term), element('dd', value))))

// Hosts report an error as JSON, as a trace inside a JSON string's escapes, or as plain text.
export function readError (text) {
  try {
    if (text.startsWith('Traceback (most recent call last):\\n')) {
      const trace = JSON.parse(`"${text}"`).trim()
      return { message: trace.split('\n').at(-1), trace }
    }
    const { message, stack } = JSON.parse(text)
    if (typeof message === 'string') return { message, trace: typeof stack === 'string' ? stack : '' }
  } catch {
    // One that was cut short is no longer JSON, but its message comes early.
    const [, message] = /^\{.*?"message": ?("(?:[^"\\\p{Cc}]|\\["\\/bfnrt]|\\u[\da-f]{4})*")/u.exec(text) ?? []
    if (message) return { message: JSON.parse(message), trace: text }
  }
  return { message: text }
}

// Polls the driver's status and draws it. Text from anywhere enters the page as text nodes only.
'use strict'

const POLL_MS = 250
const SEARCH_MS = 1000
const STALE_MS = 3000
const CHART_MS = 60000
const LABEL_PIXELS = 50
const VOYAGES_OFFERED = 6

const find = (selector, within = document) => within.querySelector(selector)
const all = (selector, within = document) => [...within.querySelectorAll(selector)]
const number = value => Math.round(value).toLocaleString('en')
const plural = (count, noun) => `${number(count)} ${noun}${count === 1 ? '' : 's'}`
const milliseconds = value => `${value < 100 ? value.toFixed(1) : number(value)}\u00a0ms`

const orderForm = find('#order').elements
let status = null

function element (tag, ...children) {
  const made = document.createElement(tag)
  made.append(...children)
  return made
}

// The parent's child at that index, which is made from a template the first time.
function row (parent, index, template) {
  if (!parent.children[index]) parent.append(find(template).content.cloneNode(true))
  return parent.children[index]
}

// Shows the text in the section that has the control.
function complain (control, text) {
  find('.complaint', control.closest('section')).textContent = text
}

async function post (action, body = {}) {
  const response = await fetch(`api/${action}`, {
    method: 'POST',
    headers: { 'Content-Type': 'application/json' },
    body: JSON.stringify(body)
  }).catch(() => { throw new Error('The request did not get through.') })
  const answer = await response.json()
  if (!response.ok) throw new Error(answer.error)
  return answer
}

// Resolves to the answer, or shows why there is none and resolves to undefined.
function act (control, action, body) {
  complain(control, '')
  return post(action, body).catch(error => complain(control, error.message))
}

// For an action that places an order, which an impatient user must not place twice.
async function actOnce (button, action, body) {
  button.disabled = true
  await act(button, action, body)
  button.disabled = false
}

const isRepeat = click => click.detail > 1

// ---- Counts and ships ----

function drawCounts () {
  find('#today').textContent = status.today
  const containers = { ...status.containers, spoilt: status.schedule.spoilt }
  for (const tile of all('[data-orders]')) {
    find('b', tile).textContent = number(status.orders.counts[tile.dataset.orders])
  }
  for (const tile of all('[data-containers]')) {
    find('b', tile).textContent = number(containers[tile.dataset.containers] ?? 0)
  }
}

function drawShip (voyage, index) {
  const ship = row(find('#ships'), index, '#ship')
  const [west, east] = status.routes[index].ports
  const homeward = voyage.origin === east
  const moored = voyage.status !== 'departed'
  const progress = Math.min(voyage.days_out / voyage.days, 1)
  const aboard = voyage.capacity - voyage.free

  // A ship turns round only once it has glided up to the quay.
  const turning = moored && voyage.sail - status.schedule.today === 2 && voyage.sail > 2 * index
  ship.classList.toggle('homeward', homeward !== turning)
  ship.classList.toggle('moored', moored)
  ship.style.setProperty('--progress', progress)
  ship.style.setProperty('--place', homeward ? 1 - progress : progress)
  all('.cargo path', ship).forEach((box, at, boxes) => {
    box.style.visibility = at < boxes.length * aboard / voyage.capacity ? '' : 'hidden'
  })

  for (const [selector, port] of [['.west', west], ['.east', east]]) {
    find(selector, ship).textContent = port
    find(selector, ship).classList.toggle('goal', port === voyage.destination)
  }
  find('.name b', ship).textContent = voyage.ship
  find('.name small', ship).textContent = moored
    ? `sails on day ${voyage.sail}`
    : `days ${voyage.sail} to ${voyage.sail + voyage.days}`
  find('.load b', ship).textContent = plural(voyage.orders, 'order')
  find('.load small', ship).textContent = `${number(voyage.free)} of ${number(voyage.capacity)} free`
}

function showLatest (kind) {
  const dialog = find('#latest')
  find('h2', dialog).textContent = `The latest orders: ${kind}`
  find('tbody', dialog).replaceChildren(...(status.orders.latest[kind] ?? []).map(order => {
    const cells = [order.id, order.customer, order.product, number(order.quantity), order.voyage]
    return element('tr', ...cells.map(text => element('td', text)))
  }))
  dialog.showModal()
}

// ---- Latency and faults ----

function shape (tag, attributes, text = '') {
  const made = document.createElementNS('http://www.w3.org/2000/svg', tag)
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value)
  made.textContent = text
  return made
}

function drawChart () {
  const chart = find('#chart')
  const [left, right, top, bottom] = [58, chart.clientWidth - 14, 20, chart.clientHeight - 18]
  const times = status.latencies.map(([, ms]) => ms).sort((a, b) => a - b)
  const decades = Math.max(3, Math.ceil(Math.log10(times.at(-1) ?? 1)))
  const x = at => right - (status.now_ms - at) / CHART_MS * (right - left)
  const y = ms => bottom - Math.log10(Math.max(ms, 1)) / decades * (bottom - top)

  const parts = []
  for (let ms = 1; ms <= 10 ** decades; ms *= 10) {
    parts.push(shape('path', { class: 'rule', d: `M${left} ${y(ms)}H${right}` }))
    const label = ms < 1000 ? `${ms} ms` : `${ms / 1000} s`
    parts.push(shape('text', { x: left - 8, y: y(ms) + 4, 'text-anchor': 'end' }, label))
  }
  for (let ago = 0; ago <= CHART_MS; ago += CHART_MS / 4) {
    const place = { x: x(status.now_ms - ago), y: bottom + 16, 'text-anchor': 'middle' }
    parts.push(shape('text', place, ago ? `−${ago / 1000} s` : 'now'))
  }
  let labelled = -Infinity
  for (const fault of status.faults.filter(each => x(each.at_ms) >= left)) {
    const at = x(fault.at_ms)
    parts.push(shape('path', { class: 'fault', d: `M${at} ${top - 5}V${bottom}` }))
    if (at < labelled + LABEL_PIXELS) continue
    labelled = at
    const place = { class: 'fault-label', x: Math.min(at, right - 10), y: 10, 'text-anchor': 'middle' }
    parts.push(shape('text', place, `${fault.host.toUpperCase()} killed`))
  }
  const dots = status.latencies.filter(([at]) => x(at) >= left)
  const d = dots.map(([at, ms]) => `M${x(at).toFixed(1)} ${y(ms).toFixed(1)}h0`).join('')
  chart.replaceChildren(...parts, shape('path', { class: 'orders', d }))

  find('#latency-summary').textContent = times.length
    ? `from submission to booked: median ${milliseconds(times[times.length >> 1])}, ` +
      `worst ${milliseconds(times.at(-1))}`
    : 'no orders in the last minute'
}

function drawHost ({ name, up }, index) {
  const host = row(find('#hosts'), index, '#host')
  host.classList.toggle('down', !up)
  find('b', host).textContent = `Host ${name.toUpperCase()}`
  find('small', host).textContent = up ? '3 servers up' : 'down'
  find('button', host).disabled = status.busy
  find('button', host).onclick = () => act(host, 'kill', { host: name })
}

function drawLastFault () {
  const fault = status.faults.at(-1)
  if (!fault) return
  const unknown = fault.untimed ? 'its orders took over a minute' : 'recovering'
  const outcome = fault.outage_ms ? `recovered in ${milliseconds(fault.outage_ms)}` : unknown
  find('#last-fault').textContent = `${fault.host.toUpperCase()} was killed: ${outcome}`
}

// ---- Forms ----

function drawOwnOrders () {
  const items = status.own_orders.map(order => {
    const what = `${number(order.quantity)} ${order.product} for ${order.customer} on ${order.voyage}`
    const how = order.reason ? `: ${order.reason}` : order.latency_ms ? `, in ${milliseconds(order.latency_ms)}` : ''
    const item = element('li', element('b', order.outcome), what + how)
    item.className = order.outcome
    item.title = `Order ${order.id}`
    return item
  })
  const list = find('#own-orders')
  if (items.map(item => item.textContent).join('') !== list.textContent) list.replaceChildren(...items)
}

let searches = 0

// Changes the options in place, so that an open list stays open. Only the user changes the choice:
// if that voyage has sailed, none is chosen.
function offerVoyages (found, keepsChoice) {
  const select = orderForm.voyage
  const chosen = select.value
  const options = found.slice(0, VOYAGES_OFFERED).map(voyage => ({
    value: voyage.id,
    text: `${voyage.ship}, day ${voyage.sail}, ${voyage.days} days at sea, ${number(voyage.free)} free`
  }))
  if (keepsChoice && select.length && !options.some(option => option.value === chosen)) {
    options.unshift({ value: '', text: chosen ? `${chosen} has sailed; choose another` : select.options[0].text })
  }
  if (!options.length) options.push({ value: '', text: 'No voyage is scheduled so late' })
  select.length = options.length
  options.forEach((option, index) => Object.assign(select.options[index], option))
  select.value = keepsChoice && options.some(option => option.value === chosen) ? chosen : options[0].value
  select.ariaInvalid = select.value ? null : 'true'
}

let wish = null // The route and day that the options are for.

async function searchVoyages () {
  const search = ++searches
  const [origin, destination] = JSON.parse(orderForm.route.value)
  const day = Math.min(Math.ceil(Number(orderForm.from.value)), Number.MAX_SAFE_INTEGER)
  const found = await post('search', { origin, destination, from: Math.max(day, status.today + 1) })
  if (search !== searches) return
  const wished = `${origin} ${destination} ${day}`
  offerVoyages(found, wish === wished)
  wish = wished
}

// Others book too, so the free counts change all the time. A failed search is simply repeated.
async function keepSearching () {
  await searchVoyages().catch(() => {})
  setTimeout(keepSearching, SEARCH_MS)
}

// A field belongs to the user from the first key until the simulators have taken its value.
const edited = new Set()

function drawKnobs () {
  for (const input of all('#knobs input')) {
    if (!edited.has(input) && input !== document.activeElement) input.value = status.knobs[input.name]
  }
  document.body.style.setProperty('--day', `${status.knobs.day_ms || 500}ms`)
}

async function turnKnob (input) {
  const value = input.value
  const valid = value !== '' && input.validity.valid
  edited.add(input)
  input.ariaInvalid = valid ? null : 'true'
  if (!valid) {
    complain(input, `${input.labels[0].textContent.trim()}: enter a whole number from ${number(+input.min)} to ` +
      `${number(+input.max)}. Until then it stays ${number(status.knobs[input.name])}.`)
  } else if (await act(input, 'knobs', { [input.name]: Number(value) })) {
    // A status that was on its way may still have the old value.
    setTimeout(() => input.value === value && edited.delete(input), SEARCH_MS)
  }
}

// Runs once the first status is in.
function wireForms () {
  for (const { ports } of status.routes) {
    for (const [from, to] of [ports, [...ports].reverse()]) {
      orderForm.route.add(new Option(`${from} → ${to}`, JSON.stringify([from, to])))
    }
  }
  orderForm.route.onchange = orderForm.from.onchange = () =>
    searchVoyages().catch(error => complain(orderForm.route, error.message))
  keepSearching()
  addEventListener('resize', drawChart)

  const book = find('#order .primary')
  book.onclick = click => !isRepeat(click)
  find('#order').onkeydown = key => !(key.repeat && key.key === 'Enter')
  find('#order').onsubmit = event => {
    event.preventDefault()
    const [customer, product, voyage] = ['customer', 'product', 'voyage'].map(name => orderForm[name].value)
    actOnce(book, 'order', { customer, product, voyage, quantity: Number(orderForm.quantity.value) })
  }
  find('#knobs').oninput = ({ target }) => edited.add(target)
  find('#knobs').onchange = ({ target }) => turnKnob(target)
  for (const button of all('[data-action]')) {
    const { action } = button.dataset
    button.onclick = click => action === 'advance' ? act(button, action) : isRepeat(click) || actOnce(button, action)
  }
  for (const tile of all('[data-orders]')) tile.onclick = () => showLatest(tile.dataset.orders)
}

// ---- Polling ----

const OFFLINE = 'No answer from the driver. Is bench/run still running?'

async function poll () {
  const before = status
  try {
    status = await (await fetch('api/status')).json()
  } catch {
    find('#trouble').textContent = OFFLINE
    return
  } finally {
    setTimeout(poll, POLL_MS)
  }
  if (!before) wireForms()
  find('#trouble').textContent = status.overview_age_ms > STALE_MS
    ? `The application is busy, so the counts and ships are ${number(status.overview_age_ms / 1000)} s old.`
    : ''
  drawCounts()
  status.schedule.ships.forEach(drawShip)
  status.hosts.forEach(drawHost)
  drawLastFault()
  drawOwnOrders()
  drawKnobs()
  drawChart()
}

poll()

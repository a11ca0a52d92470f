// Shows the view that the address names, and keeps it and the health up to date.
import { actorView, failureView, requestView } from './actor.js'
import { LISTS, listView } from './lists.js'
import { health, overview } from './overview.js'
import { Refusal, ask, brief, draw, element, queryOf } from './parts.js'

const POLL_MS = 2000
const DETAILS = { actor: actorView, request: requestView, failure: failureView }

let status = null
let heardAt = null

// A view has its `content` and a `refresh()`, which is called again and again if it is `live`.
let view = null

// ---- Health ----

function showHealth (error) {
  const { tone, verdict, content } = health(status, error)
  const banner = document.querySelector('#health')
  banner.className = tone
  draw(banner, content)
  document.body.classList.toggle('stale', Boolean(error))

  // The tab says so too, for a page that is kept in the background.
  document.title = `${verdict} · Keel${status ? ` node ${status.node}` : ''}`
  const colour = getComputedStyle(banner).getPropertyValue('--tone')
  const dot = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 2 2"><circle cx="1" cy="1" r="1" fill="${colour}"/></svg>`
  const [icon, href] = [document.querySelector('[rel=icon]'), `data:image/svg+xml,${encodeURIComponent(dot)}`]
  if (icon.href !== href) icon.href = href
}

async function pollHealth () {
  try {
    status = await ask('overview')
    heardAt = new Date()
  } catch (error) {
    const since = heardAt ? ` since ${heardAt.toLocaleTimeString('en', { hourCycle: 'h23' })}` : ''
    showHealth(error instanceof Refusal ? error.message : `This node has not answered${since}. Try another node's console.`)
    return
  } finally {
    setTimeout(pollHealth, POLL_MS)
  }
  showHealth()
  for (const count of document.querySelectorAll('[data-count]')) {
    draw(count, status[count.dataset.count] > 0 && brief(status[count.dataset.count]))
  }
  if (view.showsStatus) view.refresh()
}

// ---- Views ----

function overviewView () {
  const content = element('div.overview')
  return { content, showsStatus: true, refresh: () => status && draw(content, overview(status)) }
}

async function keepFresh (kept) {
  do {
    await kept.refresh()
    do await new Promise(resolve => setTimeout(resolve, POLL_MS))
    while (document.hidden && view === kept)
  } while (kept.live && view === kept)
}

function navigate () {
  const [, name, query] = /^#?\/?([^?]*)\??(.*)/.exec(location.hash)
  const place = { query, given: Object.fromEntries(new URLSearchParams(query.replaceAll('+', '%2B'))) }
  if (Object.hasOwn(LISTS, name)) view = listView(name, place)
  else view = Object.hasOwn(DETAILS, name) ? DETAILS[name](place) : overviewView()
  document.querySelector('main').replaceChildren(...element('div', view.content).childNodes)

  const tab = { actor: 'actors', request: 'requests', failure: 'failed' }[name] ?? name
  for (const link of document.querySelectorAll('nav a')) link.ariaCurrent = link.hash === `#/${tab}` ? 'page' : null
  keepFresh(view)
}

document.querySelector('#find').onsubmit = event => {
  event.preventDefault()
  location.hash = `#/actors?${queryOf({ id: event.target.elements.id.value })}`
  event.target.reset()
}
addEventListener('hashchange', navigate)
navigate()
pollHealth()

// Keeps a copy of each file of the site, and serves that while the site is out of reach.

async function fetchAndKeep(request) {
  const cache = await caches.open("site");
  try {
    const response = await fetch(request);
    await cache.put(request, response.clone());
    return response;
  } catch {
    return (await cache.match(request)) ?? Response.error();
  }
}

addEventListener("fetch", (event) => {
  if (new URL(event.request.url).origin === location.origin) event.respondWith(fetchAndKeep(event.request));
});

// Servers that do nothing but say at which of their places a request arrived, and as whose.
import { createServer, type IncomingMessage, type RequestListener, type ServerResponse } from 'node:http';
import express from 'express';
import { listen, obey } from './peer.ts';

/** A path that ends in a slash stands for all below it. The first place that fits takes a request. */
interface Place {
  path: string;
}

function report(place: Place, req: IncomingMessage, res: ServerResponse): void {
  res.writeHead(204, { 'X-Place': place.path, 'X-Subject': req.headers['x-auth-subject'] ?? '' }).end();
}

function onExpress(places: Place[]): RequestListener {
  const app = express().set('env', 'test'); // or it prints each path that it can't decode
  for (const place of places) {
    const arrive: RequestListener = (req, res) => report(place, req, res);
    if (place.path.endsWith('/')) app.use(place.path, arrive);
    else app.all(place.path, arrive);
  }
  return app;
}

function onUrl(places: Place[]): RequestListener {
  return (req, res) => {
    let pathname: string;
    try {
      pathname = new URL(req.url ?? '', 'http://localhost').pathname;
    } catch {
      res.writeHead(400).end();
      return;
    }
    const place = places.find(({ path }) => (path.endsWith('/') ? pathname.startsWith(path) : pathname === path));
    if (place) report(place, req, res);
    else res.writeHead(404).end();
  };
}

await obey({
  express: (places: Place[]) => listen(createServer(onExpress(places))),
  url: (places: Place[]) => listen(createServer(onUrl(places))),
});

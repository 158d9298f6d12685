// These upstreams only report which of their routes a request reached, and with which subject.
// Each command starts a server with the given routes, and returns its address.
import { createServer, type IncomingMessage, type RequestListener, type ServerResponse } from 'node:http';
import express from 'express';
import { listen, serveCommands } from './control.ts';

/** A path that ends in a slash also matches every path below it. The first matching route gets a request. */
interface Route {
  path: string;
}

/** Responds with the route's path, and with the X-Auth-Subject that the request had. */
function reportRoute(route: Route, req: IncomingMessage, res: ServerResponse): void {
  res.writeHead(204, { 'X-Route': route.path, 'X-Subject': req.headers['x-auth-subject'] ?? '' }).end();
}

/** Returns a listener that leaves the routing to Express. */
function expressRouter(routes: Route[]): RequestListener {
  // In any other environment, Express prints each path that it can't decode.
  const app = express().set('env', 'test');
  for (const route of routes) {
    const handler: RequestListener = (req, res) => reportRoute(route, req, res);
    if (route.path.endsWith('/')) app.use(route.path, handler);
    else app.all(route.path, handler);
  }
  return app;
}

/** Returns a listener that routes by the pathname that the URL class parses from the request target. */
function urlRouter(routes: Route[]): RequestListener {
  return (req, res) => {
    let pathname: string;
    try {
      pathname = new URL(req.url ?? '', 'http://localhost').pathname;
    } catch {
      res.writeHead(400).end();
      return;
    }
    const route = routes.find(({ path }) => (path.endsWith('/') ? pathname.startsWith(path) : pathname === path));
    if (route) reportRoute(route, req, res);
    else res.writeHead(404).end();
  };
}

await serveCommands({
  express: (routes: Route[]) => listen(createServer(expressRouter(routes))),
  url: (routes: Route[]) => listen(createServer(urlRouter(routes))),
});
